"""The log likelihoods that a fit with surface errors keeps for `az.loo`."""

from dataclasses import replace

import arviz as az
import numpy as np
import pytest
from scipy import integrate, special

import zoo
from tests.custom_ops.test_surface import TRUTH, layout_of, logp
from zoo.equations.observations import Surface
from zoo.equations.observations._leave_one_out import LeaveOneOut
from zoo.results import Fit, model_prices

QUIET = {"random_seed": 1, "progressbar": False}


@pytest.mark.parametrize("outlier", [0, 8, 40])
@pytest.mark.parametrize("given", [(0.02, 0.001, 0.3, 5.0), (0.003, 0.004, 0.3, 12.0)])
def test_each_error_s_density_given_the_others_is_that_by_quadrature(given, outlier):
    truth = dict(
        zip(["error_field", "error_scale", "error_weekend", "error_df"], given, strict=True)
    )
    data = zoo.simulate("heston", TRUTH | truth, 8, errors="surface", random_seed=1)
    tables, parameters, size = layout_of(data).tables, np.array(given), len(data.quotes)
    errors = Surface(zoo.Errors("surface"), data, data.dt.to_numpy())
    errors = errors.simulated(
        {x: np.array([y]) for x, y in truth.items()}, np.random.default_rng(3)
    )[0]
    errors[33] += outlier * given[1]
    moves, here = (
        given[1] * np.sinh(np.linspace(-6, 6, 801)),
        logp(errors, tables, parameters).sum(),
    )

    def exact(i):
        logs = [logp(errors + x * (np.arange(size) == i), tables, parameters).sum() for x in moves]
        return -np.log(integrate.simpson(np.exp(logs - here), moves))

    found = errors[None].copy()
    LeaveOneOut(tables, np.ones(size), np.zeros(size))(found, parameters[None])
    gaps = found[0] - [exact(i) for i in range(size)]
    assert abs(gaps.mean()) < 0.01 + outlier / 1000
    assert np.abs(gaps).max() < 0.1 + outlier / 20


def joint_logp(idata, data):
    """Of these quotes, at each of a fit's draws."""
    fit = Fit(idata)
    p, errors = fit.draws(), fit.error_model.continued(data, fit.steps)
    centre = model_prices(fit, data.quotes, p)[:, None]
    state, total = errors.state_after(0, None, p)[:, None], 0.0
    for rows in data.quotes.groupby("date").indices.values():
        total += errors.logp(rows, centre[:, :, rows], state, p)[:, 0]
        state = errors.update(rows, centre[:, :, rows], state, p)
    return total


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::zoo.FitWarning", "ignore:Estimated shape")
def test_az_loo_agrees_with_refits():
    data = zoo.simulate(
        "heston", TRUTH | {"error_scale": 0.001}, 15, errors="surface", random_seed=1
    )
    found = az.loo(zoo.fit(zoo.heston(data), **QUIET), pointwise=True).elpd_i.to_numpy()
    chosen, expected = np.arange(4, len(found), 13), []
    for i in chosen:
        rest = replace(data, quotes=data.quotes.drop(i).reset_index(drop=True))
        refit = zoo.fit(zoo.heston(rest), 500, 2, retry=False, **QUIET)
        ratios = joint_logp(refit, data) - joint_logp(refit, rest)
        expected.append(special.logsumexp(ratios) - np.log(len(ratios)))
    assert np.abs(found[chosen] - expected).mean() < 0.15
    assert abs(np.mean(found[chosen] - expected)) < 0.1
