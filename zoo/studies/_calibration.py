"""Simulation-based calibration (Talts et al., 2018) of a model together with its sampler."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pymc as pm

from zoo._interrupts import interruptible
from zoo._progress import progress
from zoo.backend import GRAPHS, own_settings
from zoo.data import MarketData, require_market, whole
from zoo.inference import checked_settings
from zoo.inference.engine import prepare
from zoo.studies._model_function import build, require_function
from zoo.studies._ranks import p_value
from zoo.studies._replication import LEVELS, PriorMarkets, Replication
from zoo.studies._tasks import Strand, as_executor, run, seed_for

ALPHA = 0.01
"""At most the chance that a correct model fails, over all its quantities together."""
_MOST_FAILURES = 0.05


@dataclass(frozen=True, kw_only=True, eq=False)
class Calibration:
    """What `calibrate` found. Printing it gives the verdict in plain words."""

    ranks: pd.DataFrame
    """By replication: how many of 49 posterior draws lie under the true value of each parameter,
    and of a few functions of the path and the data."""
    runs: pd.DataFrame
    """By replication: the least `ess`, the `divergences`, whether it used `stand_in` prices, and
    the `error` of one that failed."""
    random_seed: int

    @property
    def p_values(self) -> pd.Series:
        """For each quantity, the chance that a correct sampler's ranks stray as far."""
        found = {name: p_value(x.to_numpy(), LEVELS) for name, x in self.ranks.items()}
        return pd.Series(found, name="p_value")

    @property
    def passed(self) -> bool:
        """Whether all ranks stay in their bands, and at most 5% of the replications failed."""
        return self._strays().empty and len(self.ranks) >= (1 - _MOST_FAILURES) * len(self.runs)

    def _strays(self) -> pd.Series:
        p = self.p_values
        return p[p <= ALPHA / len(p)]

    def __repr__(self) -> str:
        p, strays, errors = self.p_values, self._strays(), self.runs["error"].dropna()
        found = "All ranks stay in their bands"
        if len(strays):
            found = f"The ranks of {', '.join(strays.index)} leave their bands"
        lines = [
            f"{'Passed' if self.passed else 'NOT passed'}, in {len(self.ranks)} replications.",
            f"{found}. The least p-value is {p.min():.2g}, for {p.idxmin()}; "
            f"{len(p)} quantities allow {ALPHA / len(p):.2g}.",
        ]
        if len(errors):
            lines.append(f"{len(errors)} more gave no fit. The first: {errors.iloc[0]}")
        if count := (self.runs["divergences"] > 0).sum():
            lines.append(f"Steps diverged in {count}. A higher target_accept may help.")
        if count := (self.runs["ess"] < LEVELS).sum():
            lines.append(f"Under {LEVELS} draws were effective in {count}. More draws may help.")
        return "\n".join(lines)


@own_settings
def calibrate(
    model: Callable[[MarketData], pm.Model],
    data: MarketData,
    replications: int = 200,
    executor: Any = None,
    random_seed: int | None = None,
    *,
    simulator: Callable[[MarketData], pm.Model] | None = None,
    draws: int = 150,
    tune: int = 100,
    target_accept: float | None = None,
    progressbar: bool = True,
) -> Calibration:
    """Check that a model's posteriors are right, by fitting it to markets drawn from its prior.

    If the density, the simulator and the sampler agree, each true value has a uniform rank among
    its posterior draws.

    Parameters
    ----------
    model : function
        From `MarketData` to a zoo model, as for `rolling`. Its priors should allow only plausible
        markets, and must not depend on the data.
    data : MarketData
        Gives the dates and the contracts. Their prices are drawn anew. A month or two is enough.
    replications : int
        Each takes a few seconds.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        The results do not depend on it.
    random_seed : int, optional
    simulator : function, optional
        Another model to draw the markets from, which shows whether the test notices a mistake.
    draws, tune : int
        For the one chain of each replication. With under 50 effective draws it is run again,
        twice at most, at up to three times the length.
    target_accept, progressbar
        As for `fit`.

    Returns
    -------
    Calibration
        With `passed`, `p_values`, `ranks` and `runs`. `zoo.plots.calibration` draws it.

    Examples
    --------
    >>> data = zoo.example("simulated").select(end="2021-02", per_expiry=3)  # doctest: +SKIP
    >>> zoo.calibrate(partial(zoo.heston, priors=mine), data, random_seed=1)  # doctest: +SKIP
    """
    require_market(data)
    require_function(model)
    require_function(simulator or model)
    replications, draws = whole("replications", replications, 10), whole("draws", draws, LEVELS)
    pool = as_executor(executor)
    source, spec = build(simulator or model, data)
    settings = checked_settings(spec, draws, 1, "nuts", tune, target_accept, random_seed, 1)
    with GRAPHS:
        markets, seed = PriorMarkets(source, spec), settings["random_seed"]
    prepare(build(model, data)[0])  # stops a mistaken call at once, and compiles for local workers
    outcomes: dict[int, dict[str, Any]] = {}

    def strand(i: int) -> Strand:
        try:
            with interruptible(), GRAPHS:
                drawn = markets.draw(seed_for(seed, "market", i))
        except ValueError as error:
            outcome = str(error)
        else:
            own = settings | {"random_seed": seed_for(seed, "fit", i)}
            outcome = yield Replication(model, *drawn, own).run
        outcomes[i] = {"error": outcome} if isinstance(outcome, str) else outcome
        advance()

    with progress("replications", replications, progressbar, keep=True) as advance:
        run(map(strand, range(replications)), pool)
    ranks = {i: outcome.pop("ranks") for i, outcome in outcomes.items() if "ranks" in outcome}
    if not ranks:
        raise ValueError(f"Every replication failed. The first: {outcomes[0]['error']}")
    return Calibration(
        ranks=_table(ranks),
        runs=_table(outcomes).reindex(columns=["ess", "divergences", "error", "stand_in"]),
        random_seed=seed,
    )


def _table(rows: dict[int, dict[str, Any]]) -> pd.DataFrame:
    numbers = pd.Index(sorted(rows), name="replication")
    return pd.DataFrame([rows[i] for i in numbers], numbers)
