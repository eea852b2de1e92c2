import cloudpickle
import numpy as np
import pymc as pm
import pytest

import zoo
from tests.markets import small_market
from zoo.backend._evaluate import interpreted
from zoo.sampling._compile import CompiledModel, prepare
from zoo.transport._laplace import LaplaceApproximation
from zoo.transport._preparation import preparations_of


def heston():
    return zoo.heston(small_market(vix=True))


def preparation_of(model):
    return preparations_of(model)[0]


def at_zero(model):
    """The parameters where every transformed value is 0."""
    rvs = [rv for rv in model.free_RVs if not rv.ndim and rv.name != "extra"]
    graphs = model.replace_rvs_by_values(rvs)
    return np.array(interpreted([model.rvs_to_values[rv] for rv in rvs], graphs)(*[0] * len(rvs)))


def test_the_pilot_waits_for_its_first_use_and_ignores_what_was_added():
    model, reference = heston(), heston()
    with model:
        pm.Normal("extra", model["rho"], 0.001, observed=0.9)
    model = cloudpickle.loads(cloudpickle.dumps(model))
    assert preparation_of(model).interpreted is None
    prepare(reference)
    np.testing.assert_allclose(at_zero(model), at_zero(reference), rtol=1e-4)
    assert [preparation_of(x).interpreted for x in (model, reference)] == [True, False]


@pytest.mark.slow
def test_a_fit_s_coordinates_do_not_depend_on_earlier_uses_of_the_model():
    used, fresh = heston(), heston()
    preparation_of(used).ensure()
    densities = []
    for model in (used, fresh):
        prepare(model)
        densities.append((compiled := CompiledModel(model)).density(compiled.start(seed=1))[0])
    assert densities[0] == densities[1]


def test_an_interrupted_pilot_runs_again(monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(LaplaceApproximation, "run", interrupted)
    with pytest.raises(KeyboardInterrupt):
        prepare(model := heston())
    assert preparation_of(model).interpreted is None
