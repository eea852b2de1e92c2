"""Simulation-based calibration (Talts et al., 2018) of a model together with its sampler."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import arviz_stats
import numpy as np
import pandas as pd
import pymc as pm
from scipy import special

from zoo._process import interruptible
from zoo._progress import progress
from zoo.backend import GRAPHS, compile_graph, find_rng_nodes, own_settings, reseed_rngs
from zoo.blocks import Specification
from zoo.data import DataError, MarketData, implied_variance, require_market, whole
from zoo.equations.observations import ErrorModel, informative, model_of, observed_names, series_in
from zoo.results import element_names
from zoo.sampling import Mixing, Outcome, checked_settings, prepare, sampling_loop
from zoo.studies._tasks import (
    ModelFunction,
    TaskChain,
    as_executor,
    build,
    require_function,
    run,
    seed_for,
)

# One replication of a calibration study: a market from the prior, and the truth's ranks.


LEVELS = 50
"""A rank counts which of one fewer draws lie under the truth."""
_WANTED_ESS = 3 * LEVELS  # of a further run


class PriorMarkets:
    """Draws parameters, a path and data from a model, on its own dates and contracts."""

    def __init__(self, model: pm.Model, spec: Specification) -> None:
        others = {rv.name for rv in model.observed_RVs} - observed_names(spec.data)
        if others := others | {x.name for x in model.potentials}:
            raise ValueError(f"The data of {', '.join(sorted(others))} cannot be simulated")
        if not informative(spec.data).all():
            raise DataError("The prices have a stale run. Select dates without one.")
        self._spec, givens = spec, dict[Any, Any]()
        self._variables = {x.name: x for x in model.basic_RVs + model.deterministics}
        if "quotes" in model:
            self._variables["quotes"], givens = self._errors(spec.data).prior_graph(model["quotes"])
        self._draw = compile_graph(
            [], list(self._variables.values()), 0, "FAST_COMPILE", givens=givens
        )

    def draw(self, seed: int) -> tuple[MarketData, dict[str, np.ndarray]]:
        """The data, and the values behind them."""
        data, truth = self._spec.data, self._values(seed)
        with np.errstate(all="ignore"):
            growth = np.exp(np.r_[0, truth["returns"].cumsum()])
        drawn = {"prices": pd.Series(data.prices.iloc[0] * growth, data.prices.index, name="price")}
        for each in (each for each in series_in(data) if each.name in truth):
            drawn[each.name] = pd.Series(truth[each.name], each.values(data).index, name=each.name)
        data = replace(data, **drawn, dividends=data.dividends[:0], truth={})
        if "quotes" in truth:
            p, rng = {**self._spec.priors, **truth}, np.random.default_rng([seed, 1])
            data = replace(data, quotes=self._errors(data).prior_quotes(truth["quotes"], p, rng))
        return data, truth

    def _errors(self, data: MarketData) -> ErrorModel:
        errors = self._spec.errors
        return model_of(errors)(errors, data, self._spec.steps.to_numpy())

    def _values(self, seed: int) -> dict[str, np.ndarray]:
        """A draw of every variable."""
        reseed_rngs(find_rng_nodes(list(self._variables.values())), seed)
        with np.errstate(all="ignore"):
            return dict(zip(self._variables, self._draw(), strict=True))


@dataclass(frozen=True)
class Replication:
    """Simulated `data` to fit, and the `truth` to rank among the draws."""

    model: ModelFunction
    data: MarketData
    truth: Mapping[str, np.ndarray]
    settings: dict[str, Any]

    def run(self) -> dict[str, Any]:
        """The ranks, and how the sampler did. Too few effective draws get a longer chain."""
        model, spec = build(self.model, self.data)
        if not spec.data.prices.equals(self.data.prices):
            raise ValueError("The model function must build its model from the data it is given")
        loop = sampling_loop(model, self.settings)
        ranked = [x.name for x in model.free_RVs if x.name in self.truth]
        ranked = [name for name in ranked if name != spec.dynamics.path_name]
        names = {name: _labels(model, name, np.shape(self.truth[name])) for name in ranked}
        truth = self._quantities(self.truth, names)

        def drawn_in(outcome: Outcome) -> tuple[dict[str, np.ndarray], float]:
            """The quantities that move, and their least ESS."""
            recorded = zip(loop.compiled.recorded, outcome.run.records, strict=False)
            drawn = self._quantities({name: x[0] for name, x in recorded}, names)
            drawn = {name: x for name, x in drawn.items() if np.ptp(x)}
            return drawn, min(float(arviz_stats.ess(x[None])) for x in drawn.values())

        def judge(outcome: Outcome) -> Mixing | None:
            """One chain has no R-hat, and a divergence is only counted."""
            ess = drawn_in(outcome)[1]
            return Mixing(1.0, ess, 0, _WANTED_ESS) if ess < LEVELS else None

        outcome = loop.run(judge)
        (drawn, ess), statistics = drawn_in(outcome), outcome.run.statistics
        kept = np.linspace(0, self.settings["draws"] - 1, LEVELS - 1).round().astype(int)
        ranks = {name: int(np.sum(x[kept] < truth[name])) for name, x in drawn.items()}
        sampler = {"ess": ess, "divergences": int(statistics["diverging"].sum())}
        return {"ranks": ranks, **sampler, "stand_in": outcome.used_surrogate}

    def _quantities(
        self, values: Mapping[str, np.ndarray], names: Mapping[str, list[str]]
    ) -> dict[str, np.ndarray]:
        """What is ranked, of the truth or of draws along a first axis."""
        v, data = values["v"], self.data
        found: dict[str, np.ndarray] = {}
        for name, labels in names.items():
            flat = np.reshape(values[name], (*v.shape[:-1], -1))
            found |= dict(zip(labels, flat.T, strict=True))
        found |= {"v first": v[..., 0], "v last": v[..., -1]}
        if "factors" in values and "factors" not in names:
            found["slow factor last"] = values["factors"][..., -1, 1]
        # The prior itself ranks every parameter evenly. These show whether the data were used.
        variance = v[..., :-1] * data.dt.to_numpy()
        squares = data.returns.to_numpy() ** 2
        found["misfit of returns"] = np.sum(squares / variance + np.log(variance), axis=-1)
        if np.isfinite(implied := implied_variance(data).to_numpy()).any():
            found["misfit of options"] = np.nansum(np.log(v / implied) ** 2, axis=-1)
        return found


def _labels(model: pm.Model, name: str, shape: tuple[int, ...]) -> list[str]:
    dims = model.named_vars_to_dims.get(name) or [None] * len(shape)
    axes = [model.coords.get(dim) or range(size) for dim, size in zip(dims, shape, strict=True)]
    return element_names(name, axes)


# Testing ranks for uniformity with simultaneous bands (Säilynoja, Bürkner and Vehtari, 2022).
#
# The statistic is the least two-sided binomial tail probability of the ranks' running counts. The
# band holds the counts whose tail probability is over a critical value of that statistic.


_SAMPLES = 200_000


@cache
def _tails(count: int, levels: int) -> np.ndarray:
    """The tail probability that each number of ranks is at most each level but the last."""
    chance, seen = np.arange(1, levels)[:, None] / levels, np.arange(count + 1)
    return np.minimum(
        special.bdtr(seen, count, chance), special.bdtr(count - seen, count, 1 - chance)
    )


def _statistic(counts: np.ndarray, count: int) -> np.ndarray:
    levels = counts.shape[-1]
    return _tails(count, levels)[np.arange(levels - 1), counts.cumsum(-1)[..., :-1]].min(axis=-1)


@cache
def _null(count: int, levels: int) -> np.ndarray:
    """The statistic of many uniform samples, sorted."""
    counts = np.random.default_rng(0).multinomial(count, np.full(levels, 1 / levels), _SAMPLES)
    return np.sort(_statistic(counts, count))


def p_value(ranks: np.ndarray, levels: int) -> float:
    """The chance that uniform ranks from 0 to ``levels - 1`` stray as far as these."""
    found = _statistic(np.bincount(ranks, minlength=levels), len(ranks))
    return float(1 + np.searchsorted(_null(len(ranks), levels), found, "right")) / (1 + _SAMPLES)


def band(count: int, levels: int, alpha: float) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest running counts, which uniform ranks leave with a chance of `alpha`."""
    inside = _tails(count, levels) >= _null(count, levels)[int(alpha * _SAMPLES)]
    return inside.argmax(axis=1), count - inside[:, ::-1].argmax(axis=1)


# Simulation-based calibration (Talts et al., 2018) of a model together with its sampler.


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

    def task_chain(i: int) -> TaskChain:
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
        run(map(task_chain, range(replications)), pool)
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
