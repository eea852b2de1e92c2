"""The record of how a user's model prices."""

from types import SimpleNamespace

import numpy as np
import pytensor.tensor as pt

from zoo import ops, pricing
from zoo.backend import interpreted
from zoo.blocks._written import Terms, WrittenDynamics

FACTOR = 3.0, 0.04, 0.5, -0.6


def test_a_recorded_svcj_prices_other_options():
    path, size, terms = pt.dvector(), pt.dscalar(), Terms()
    price = ops.svcj(100, [90, 110], 0.5, path[np.array([0, 1])], *FACTOR, 1, 0, 0.05, size, -0.4)
    law = WrittenDynamics({}, terms.pricer(price, path))
    k, v = np.array([-0.2, 0.1]), np.array([0.02, 0.09])
    contracts = SimpleNamespace(log_moneyness=pt.constant(k), maturity=pt.constant(0.25))
    value = law.time_value(pt.constant(v), contracts, SimpleNamespace(**terms))
    expected = pricing.svcj(1, np.exp(k), 0.25, v, *FACTOR, 1, 0, 0.05, 0.07, -0.4, call=k > 0)
    np.testing.assert_allclose(interpreted([size], [value])(0.07)[0], expected, atol=1e-8)


def test_two_factors_are_not_recorded_as_one():
    path = pt.dvector()
    price = ops.two_factor(100, 90, 0.5, (path[np.array([0])], *FACTOR), (0.01, *FACTOR))
    assert Terms().pricer(price, path) is None
