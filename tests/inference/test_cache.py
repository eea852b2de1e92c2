"""The fingerprint under which a model's machine code is found."""

import numpy as np
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.sparse import csr_matrix

import zoo
from tests.markets import small_market
from zoo.backend._evaluate import interpreted
from zoo.sampling._compile import CompiledModel, fingerprint


@pytest.mark.usefixtures("no_laplace")
def test_only_the_same_graph_has_the_same_fingerprint():
    def key(data=None, priors=None, **options):
        model = zoo.black_scholes(data or small_market(), priors, **options)
        return fingerprint(model, model.data_vars)

    assert key() == key(small_market(size=12), dt=0.01)
    assert key(priors={"mu": 0.1}) == key(priors={"mu": 0.2})
    others = [key(small_market(vix=True)), key(errors="log"), key(priors={"mu": 0.1})]
    others += [key(priors={"mu": zoo.Prior("Normal", mu=0.05, sigma=0.26)}), key()]
    assert len(set(others)) == 5
    with zoo.black_scholes(small_market()) as model:
        assert fingerprint(pm.do(model, {"mu": 0.0}), []) is None
        pm.Potential("extra", model["mu"])
    assert fingerprint(model, []) is None


def test_recalled_code_gives_the_model_s_density_on_new_data(fitted, monkeypatch):
    model = zoo.heston(small_market(vix=True, size=12))
    monkeypatch.setattr("zoo.backend._compiling._LOADED", {})
    with monkeypatch.context() as patch:
        patch.delattr("zoo.sampling._pieces._Graphs._parts")
        compiled = CompiledModel(model)
    point = compiled.start(1)
    values = dict(zip(compiled._values, [*point[: compiled.scalars], point[-12:]], strict=True))
    expected = interpreted(list(values), [model.logp()])(*values.values())[0]
    np.testing.assert_allclose(compiled.density(point)[0], expected, rtol=1e-9)


def test_another_prior_compiles_only_the_priors(fitted, monkeypatch):
    compiled, compile_graph = [], zoo.backend._compiling._compile

    def counting(graph, shared):
        compiled.append([x.ndim for x in graph.values])
        return compile_graph(graph, shared)

    monkeypatch.setattr("zoo.backend._compiling._compile", counting)
    monkeypatch.setattr("zoo.sampling._compile.fingerprint", lambda *_: None)
    CompiledModel(zoo.heston(small_market(vix=True)))
    compiled.clear()
    model = zoo.heston(small_market(vix=True), {"sigma": zoo.Prior("Gamma", alpha=3, beta=5)})
    found = CompiledModel(model)
    assert not any(map(any, compiled))  # no graph with a path in it
    point, inputs = found.start(1), found._values
    values = [*point[: found.scalars], point[found.scalars :]]
    logp, *slopes = interpreted(inputs, [model.logp(), *pt.grad(model.logp(), inputs)])(*values)
    assert found.density(point)[0] == pytest.approx(logp, rel=1e-9)
    np.testing.assert_allclose(found.density(point)[1], np.hstack(slopes), rtol=1e-6, atol=1e-6)


def density_at(model, value):
    compiled = CompiledModel(model)
    return compiled.density(np.full(compiled.size, value))[0]


def test_graphs_that_print_alike_do_not_share_code():
    def sparse(entry):
        matrix = pytensor.sparse.as_sparse_variable(csr_matrix([[entry, 0.0], [0, 1]]))
        with pm.Model() as model:
            x = pm.Normal("x", shape=(2, 1))
            pm.Potential("sum", pytensor.sparse.structured_dot(matrix, x).sum())
        return model

    def bounded(is_checked):
        with pm.Model(check_bounds=is_checked) as model:
            pm.Gamma("y", pm.Normal("x"), 1, observed=1.0)
        return model

    assert density_at(sparse(5.0), 1.0) - density_at(sparse(2.0), 1.0) == pytest.approx(3)
    assert density_at(bounded(False), -0.5) > density_at(bounded(True), -0.5) == -np.inf


@pytest.mark.filterwarnings("ignore:Data in y contains missing")
def test_a_partly_observed_variable_stays_in_one_piece():
    covariance = [[1, 0.5], [0.5, 1]]
    with pm.Model() as model:
        pm.MvNormal("y", pm.Normal("x") * np.ones(2), covariance, observed=np.array([0.3, np.nan]))
    expected = stats.norm.logpdf(1) + stats.multivariate_normal([1, 1], covariance).logpdf([0.3, 1])
    assert density_at(model, 1.0) == pytest.approx(expected)
