"""The jumps that a fit has summed out."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr

from zoo.backend import own_settings
from zoo.equations.observations import informative
from zoo.equations.steps import CoJumpReturns, JumpReturns, jump_posterior
from zoo.inference import Fit, draw_function

type _Sizes = dict[str, tuple[np.ndarray, np.ndarray]]
"""By column: the expected size of each step's jump and its square, with 0 for no jump."""


@own_settings
def jumps(idata: xr.DataTree, *, draws: int = 400) -> pd.DataFrame:
    """The posterior of each date's jump, from a fit of a model with jumps.

    Returns
    -------
    DataFrame
        The `probability` that the return ending on that date held a jump, and the mean `size` and
        `size_sd` of its jumps in log price if it did. `zoo.svcj` adds `variance_size` and
        `variance_size_sd`, of the jump in the annual variance. A stale return has NaN.

    Examples
    --------
    >>> zoo.analysis.jumps(idata).query("probability > 0.5")  # doctest: +SKIP
    """
    fit = Fit(idata)
    law, dt = fit.transition.return_law, idata["constant_data"]["dt"].to_numpy()
    if isinstance(law, JumpReturns):
        found = _in_the_price(fit, law, dt, draws)
    elif isinstance(law, CoJumpReturns):
        found = _in_both(fit, law, dt, draws)
    else:
        raise ValueError(
            f"The {fit.law.title} has no jumps. Fit zoo.svj instead, or give zoo.blocks.returns a "
            "jump_rate."
        )
    count, chances, totals = 0, np.zeros(len(dt)), dict[str, np.ndarray]()
    for chance, sizes in found:
        count, chances = count + 1, chances + chance
        totals = {name: totals.get(name, 0.0) + np.array(x) for name, x in sizes.items()}
    table = pd.DataFrame({"probability": chances / count}, fit.data.returns.index)
    for name, total in totals.items():
        mean, square = total / chances
        table[name], table[f"{name}_sd"] = mean, np.sqrt(np.maximum(square - mean**2, 0))
    return table.where(informative(fit.data), axis=0)


def _in_the_price(
    fit: Fit, law: JumpReturns, dt: np.ndarray, draws: int
) -> Iterator[tuple[np.ndarray, _Sizes]]:
    returns = fit.data.returns.to_numpy()
    parts = draw_function(fit, lambda v, p: law.parts(fit.transition, v, pt.constant(dt), p))
    for p in fit.each_draw(draws):
        mean, variance, rate = parts(p)
        weight, size, spread = jump_posterior(
            returns - mean, variance, rate * dt, p["jump_mean"], p["jump_sd"]
        )
        chance, first, second = ((weight * x)[1:].sum(axis=0) for x in (1, size, size**2 + spread))
        yield chance, {"size": (first, second)}


def _in_both(
    fit: Fit, law: CoJumpReturns, dt: np.ndarray, draws: int
) -> Iterator[tuple[np.ndarray, _Sizes]]:
    known = pt.constant(fit.data.returns.to_numpy()), pt.constant(dt)
    given = draw_function(fit, lambda v, p: list(law.jumps_given(fit.transition, v, *known, p)))
    for p in fit.each_draw(draws):
        chance, size, spread, variance_size, variance_spread = given(p)
        # A chance that underflows would leave its date without a size.
        chance = np.maximum(chance, 1e-200)
        moments = {"size": (size, spread), "variance_size": (variance_size, variance_spread)}
        yield chance, {name: (chance * x, chance * (x**2 + y)) for name, (x, y) in moments.items()}
