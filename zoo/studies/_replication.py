"""One replication of a calibration study: a market from the prior, and the truth's ranks."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import arviz_stats
import numpy as np
import pandas as pd
import pymc as pm

from zoo.backend import compile_graph, find_rng_nodes, reseed_rngs
from zoo.blocks import Specification
from zoo.data import DataError, MarketData
from zoo.equations.observations import (
    informative,
    is_in_vegas,
    location_of,
    with_surface_errors,
    without_lower_bound,
)
from zoo.geometry.pilot import implied_variance
from zoo.inference import element_names, implied_vols, sampling_loop
from zoo.inference.engine import Mixing, Outcome
from zoo.studies._model_function import ModelFunction, build

LEVELS = 50
"""A rank counts which of one fewer draws lie under the truth."""
_WANTED_ESS = 3 * LEVELS  # of a further run


class PriorMarkets:
    """Draws parameters, a path and data from a model, on its own dates and contracts."""

    def __init__(self, model: pm.Model, spec: Specification) -> None:
        others = {rv.name for rv in model.observed_RVs} - {"returns", "quotes", "vix"}
        if others := others | {x.name for x in model.potentials}:
            raise ValueError(f"The data of {', '.join(sorted(others))} cannot be simulated")
        if not informative(spec.data).all():
            raise DataError("The prices have a stale run. Select dates without one.")
        self._spec, givens = spec, {}
        self._variables = {x.name: x for x in model.basic_RVs + model.deterministics}
        if "quotes" in model and spec.errors.kind == "surface":
            self._variables["quotes"] = location_of(model["quotes"])
        elif "quotes" in model and not is_in_vegas(spec.errors):
            # Ranks are uniform only if the data follow the density, which has no bound.
            givens = without_lower_bound(model["quotes"])
        self._draw = compile_graph(
            [], list(self._variables.values()), 0, "FAST_COMPILE", givens=givens
        )

    def draw(self, seed: int) -> tuple[MarketData, dict[str, np.ndarray]]:
        """The data, and the values behind them."""
        data, truth = self._spec.data, self._values(seed)
        with np.errstate(all="ignore"):
            growth = np.exp(np.r_[0, truth["returns"].cumsum()])
        drawn = {"prices": pd.Series(data.prices.iloc[0] * growth, data.prices.index, name="price")}
        if "vix" in truth:
            drawn["vix"] = pd.Series(truth["vix"], data.vix.index, name="vix")
        data = replace(data, **drawn, dividends=data.dividends[:0], truth={})
        if "quotes" in truth and self._spec.errors.kind == "surface":
            data = replace(data, quotes=self._surface_quotes(data, truth, seed))
        elif "quotes" in truth:
            data = replace(data, quotes=self._quotes(truth["quotes"]))
        return data, truth

    def _surface_quotes(
        self, data: MarketData, truth: dict[str, np.ndarray], seed: int
    ) -> pd.DataFrame:
        """Their errors' layout follows the drawn quotes, where the model's own stays as built.

        So the truth holds the model's prices, and the errors are added here.
        """
        quotes, price = data.quotes, truth["quotes"]
        vol = implied_vols(quotes, price)
        if not (vol > 0).all():
            raise DataError("The parameters drawn give some option no usable price.")
        sides = {side: quotes[side] + (price - quotes["price"]) for side in ("bid", "ask")}
        fair = replace(data, quotes=quotes.assign(price=price, implied_vol=vol, **sides))
        rng = np.random.default_rng([seed, 1])
        return with_surface_errors(
            fair, self._spec.steps.to_numpy(), {**self._spec.priors, **truth}, rng
        )

    def _values(self, seed: int) -> dict[str, np.ndarray]:
        """A draw of every variable."""
        reseed_rngs(find_rng_nodes(list(self._variables.values())), seed)
        with np.errstate(all="ignore"):
            return dict(zip(self._variables, self._draw(), strict=True))

    def _quotes(self, price: np.ndarray) -> pd.DataFrame:
        quotes = self._spec.data.quotes
        vol = implied_vols(quotes, price)
        if is_in_vegas(self._spec.errors) and not (vol > 0).all():
            raise DataError("The parameters drawn give some option no usable price.")
        vol = np.where(vol > 0, vol, quotes["implied_vol"])
        return quotes.assign(price=price, implied_vol=vol, bid=np.nan, ask=np.nan)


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
        ranked = [name for name in ranked if name != spec.law.path_name]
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
        return {"ranks": ranks, **sampler, "stand_in": outcome.used_stand_in}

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
