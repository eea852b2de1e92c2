"""With their extra parts off, the larger models see quotes and the VIX as Heston's does."""

import numpy as np
import pytest

import zoo
from tests.calculus import untransformed_terms
from tests.markets import FAST, TWO_FACTORS
from tests.models.test_volatility_jumps import PROPORTIONAL
from zoo import Errors
from zoo.equations.observations._surface import surface_medians

TRUTH = FAST | {"mu": 0.05, "error_scale": 0.004, "vix_scale": 0.05}
JUMPS = {"jump_mean": -0.02, "jump_sd": 0.02, "variance_jump": 0.04, "jump_slope": 0.0}
JUMPS |= {"lam_jump": 0.0, "lam_intensity": 0.0, "lam_variance_jump": 0.0}
NO_JUMPS, NO_SLOW = {"intensity": 1e-12}, {"theta_slow": 1e-12, "sigma_slow": 1e-6}
BUCKETS = {"delta_edges": [0.5], "day_edges": []}
ERRORS = {
    "log": (Errors("log", student_t=True), {"error_scale": 0.05, "error_df": 5.0}),
    "price": (
        Errors("price", regression=True),
        {"error_scale": 0.1, "intercept": 0.01, "slope": 0.99},
    ),
    "panel": (
        Errors(covariance="full", persistent=True, **BUCKETS),
        {"error_scale": np.array([0.004, 0.006]), "error_partial": np.array([0.3])}
        | {"error_ar": 0.6},
    ),
    "surface": (Errors("surface"), surface_medians() | {"error_df": 6.0}),
}
MODELS = {
    "svcj": lambda data, errors: zoo.svcj(data, NO_JUMPS, errors=errors),
    "two factors": lambda data, errors: zoo.two_factor(
        data, NO_JUMPS | NO_SLOW, errors=errors, jumps=True
    ),
    "own law": lambda data, errors: zoo.stochastic_volatility(
        data, PROPORTIONAL, NO_JUMPS, errors=errors
    ),
}


@pytest.fixture(scope="module")
def data():
    return zoo.simulate("heston", TRUTH | {"theta": 0.04}, 8, random_seed=2)


@pytest.mark.parametrize("kind", ERRORS)
def test_each_gives_heston_s_likelihood(data, kind, no_laplace):
    errors, sizes = ERRORS[kind]
    v = data.truth["v"].to_numpy()
    point = TWO_FACTORS | JUMPS | TRUTH | sizes | {"theta": 0.04, "theta_fast": 0.04}
    point |= {"v": v, "factors": np.c_[v, np.full(len(v), 1e-12)]}
    plain = untransformed_terms(zoo.heston(data, errors=errors), point)
    for name, build in MODELS.items():
        own = untransformed_terms(build(data, errors), point)
        tolerance = 0.05 if name == "own law" else 1e-4  # whose prices come from a mesh
        for observed in ("quotes", "vix"):
            np.testing.assert_allclose(own[observed], plain[observed], atol=tolerance, err_msg=name)
