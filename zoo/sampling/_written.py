"""What a fit records of the parts of a model that a user wrote, as formulas and arrays."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import Constant
from pytensor.graph.traversal import ancestors, graph_inputs

from zoo.backend import INDEXING, Tensor, interpreted, sources_of, stripped
from zoo.blocks import PathRV, Specification, Terms
from zoo.equations import Formula, Prior, operation_of
from zoo.equations.dynamics import Unrecorded
from zoo.equations.observations import observed_names
from zoo.results import BEFORE, Fit, given_value, one_by_one, price_function

_SAME_PRICE = 1e-6  # of the forward
_SAME_DENSITY = 1e-6
_MOST_REGIMES = 24


class _Use(NamedTuple):
    """A vector within a formula, and which of its elements goes with each of the formula's."""

    tensor: Tensor
    at: np.ndarray


class Recorder:
    """It adds to a fit's `description`, and to its groups `terms` and `series`.

    `whole` has the model's variables under their full names. They are found by name, since the
    model may be a copy, such as `pm.do` makes.
    """

    def __init__(
        self, idata: xr.DataTree, whole: xr.DataTree, model: pm.Model, spec: Specification
    ) -> None:
        self._idata, self._whole, self._model, self._spec = idata, whole, model, spec
        self._dates, self._v = spec.data.prices.index, model.name_for("v")
        self._draws = {dim: whole["posterior"][dim].to_numpy() for dim in ("chain", "draw")}
        self._series = xr.Dataset(coords=self._draws | {"date": self._dates})
        self._keys: dict[tuple[Tensor, bytes], str] = {}
        self._steps: np.ndarray | None = None
        """The elements that an observation takes of any vector with a value for each step."""

    def record(self, description: dict[str, Any]) -> None:
        dated: dict[str, Any] = {"by_step": {}, "by_date": {}, "observed": {}}
        if self._spec.terms:
            description |= self._of_terms(dated)
        own = observed_names(self._spec.data)
        further = [
            rv
            for rv in self._model.observed_RVs
            if self._model.name_of(rv.name) not in own and self._moves(rv)
        ]
        densities = {}
        for rv in further:
            name = self._model.name_of(rv.name)
            dated["observed"][name] = None
            with suppress(NotImplementedError, TypeError, ValueError):
                densities[name] = pm.logp(rv, rv.type(name=rv.name), warn_rvs=False)
                dated["observed"][name] = self._of_observation(rv, densities[name])
        if any(dated.values()):
            description["dated"], self._idata["series"] = dated, self._series
        # A record that does not give the model's own figures back is dropped.
        fit = Fit(self._idata, description)
        for name in dated["by_step"]:
            if not np.allclose(fit.draws(2)[name], self._at_both_ends(self._spec.terms[name])):
                description["without_steps"] = "a parameter varies in a way that it cannot record"
        if self._spec.price is not None and not self._prices_agree(fit):
            description["law"]["pricer"] = None
        for name, formula in dated["observed"].items():
            if formula is not None and not self._density_agrees(fit, name, densities[name]):
                dated["observed"][name] = None

    def _of_terms(self, dated: dict[str, Any]) -> dict[str, Any]:
        spec, model, terms = self._spec, self._model, Terms(self._spec.terms)
        record, quotes = spec.dynamics.record(), spec.data.quotes
        described: dict[str, Any] = {}
        if "mu" not in terms:
            described["without_steps"] = "its returns do not come from zoo.blocks.returns"
        try:
            for name, x in terms.items():
                if x.ndim and name not in spec.error_terms:
                    dated["by_step"][name] = self._by_date(x, np.arange(1, len(self._dates)))
        except Unrecorded:
            described["without_steps"] = "mu or rho depends on the variance"
        if spec.price is not None and not record["pricer"]:
            path = next(x for x in ancestors([spec.price]) if x.name == self._v)
            record["pricer"], date = (
                terms.pricer(spec.price, path),
                self._dates.get_indexer(quotes["date"]),
            )
            try:
                for name in (x for x in terms if x not in spec.terms and terms[x].ndim):
                    dated["by_date"][name] = self._by_date(terms[name], date)
            except Unrecorded:
                record["pricer"] = None
        kept = {name: x for name, x in terms.items() if not x.ndim or name in spec.error_terms}
        group = xr.Dataset(coords=self._draws)
        for name, values in zip(kept, self._at_all_draws(list(kept.values())), strict=True):
            group[name] = ("chain", "draw", f"{name}_element")[: values.ndim], values
        self._idata["terms"] = group
        scalars = [rv for rv in model.root.free_RVs if not rv.ndim]
        priors = {model.name_of(rv.name): _prior(rv, model.root) for rv in scalars}
        return described | {
            "law": record,
            "terms": list(kept),
            "priors": priors,
            "meanings": dict.fromkeys(priors, ""),
            "domains": {name: ["-inf", "inf"] for name in priors},
            "potentials": [potential.name for potential in model.root.potentials],
        }

    def _of_observation(self, rv: Tensor, density: Tensor) -> Formula:
        """Each value is dated by its dimension, or by its step's end, or by its latest variance."""
        if rv.ndim != 1:
            raise Unrecorded
        size, uses = len(self._at_draw([density])((0, 0))[0]), list[_Use]()
        self._steps = np.arange(size) if size == len(self._dates) - 1 else None
        written = self._written(density, np.arange(size), uses)
        (dim,) = self._model.named_vars_to_dims.get(rv.name, [None])
        labels = pd.Index(self._model.coords.get(dim) or ())
        if isinstance(labels, pd.DatetimeIndex) and labels.isin(self._dates).all():
            date = self._dates.get_indexer(labels)
        elif self._steps is not None:
            date = self._steps + 1
        else:
            date = np.max([use.at for use in uses if use.tensor.name == self._v], axis=0)
        if len(np.unique(date)) < size:
            raise Unrecorded
        return self._named(written, date, with_v=True)

    def _by_date(self, tensor: Tensor, date: np.ndarray) -> Formula:
        """A vector whose elements belong to these dates, as a formula in dated series."""
        size = len(self._at_draw([tensor])((0, 0))[0])
        if size not in (1, len(date)):
            raise Unrecorded
        return self._named(self._written(tensor, np.resize(np.arange(size), len(date)), []), date)

    def _written(self, x: Tensor, at: np.ndarray, uses: list[_Use]) -> Any:
        """The elements `at` of a tensor, as a formula with a `_Use` in place of each name."""
        if isinstance(x, Constant) and x.data.size == 1:
            return float(x.data.item())
        inputs = graph_inputs([x], self._model.root.free_RVs)
        # A user can give later values only of what has a name.
        hides = x.name and not all(y.name for y in inputs if getattr(y, "ndim", 0) == 1)
        if x.ndim == 1 and x.owner and x.name != self._v and not (hides and not self._moves(x)):
            if (inner := stripped(x)) is not x:
                return self._written(inner, at, uses)
            if name := operation_of(x):
                return [name, *(self._written(y, at, uses) for y in x.owner.inputs)]
            is_indexed = isinstance(x.owner.op, INDEXING) and x.owner.inputs[0].ndim == 1
            if is_indexed and (written := self._indexed(x, at, uses)) is not None:
                return written
        if x.ndim > 1 or (self._moves(x) and x.name != self._v):
            raise Unrecorded
        uses.append(_Use(x, at))
        return uses[-1]

    def _indexed(self, x: Tensor, at: np.ndarray, uses: list[_Use]) -> Any:
        """The same for some elements of a dated vector, or a choice among a few, as of regimes."""
        base, *indices = x.owner.inputs
        size = len(self._at_draw([base])((0, 0))[0])
        if size >= len(self._dates) - 1 and not self._is_random(indices):
            chosen = self._at_draw([x.owner.op(pt.arange(size), *indices)])((0, 0))[0][at]
            if size == len(self._dates) - 1:
                self._steps = chosen
            return self._written(base, chosen, uses)
        if size > _MOST_REGIMES or [(y.ndim, y.dtype[:3]) for y in indices] != [(1, "int")]:
            return None
        choice = self._written(indices[0], at, uses)
        written: Any = float("nan")
        for i in range(size):
            written = [
                "switch",
                ["eq", choice, float(i)],
                self._written(base[i], at, uses),
                written,
            ]
        return written

    def _named(self, written: Any, date: np.ndarray, with_v: bool = False) -> Formula:
        """With the name of a series in place of each `_Use`, for elements of these dates."""
        if isinstance(written, list):
            return [written[0], *(self._named(x, date, with_v) for x in written[1:])]
        if not isinstance(written, _Use):
            return float(written)
        x, at = written
        size = np.size(self._at_draw([x])((0, 0))[0])
        if size == 1:
            return self._kept(x, None, None)
        # A vector with a value for each step is dated by the steps' ends, as returns are.
        first = len(self._dates) - size
        lags = set((date - at - first).tolist())
        is_dated = first in (0, 1) and lags in ({0}, {1})
        if x.name == self._v and not (is_dated and with_v):
            raise Unrecorded
        if not is_dated:
            return self._kept(x, at, date, is_moved=not np.array_equal(at, np.arange(size)))
        name = "v" if x.name == self._v else self._kept(x, np.arange(size), np.arange(size) + first)
        return name + BEFORE * lags.pop()

    def _kept(
        self, x: Tensor, at: np.ndarray | None, date: np.ndarray | None, is_moved: bool = False
    ) -> str:
        """Store a number, or a vector's elements `at` on their dates, and return the name.

        Elements that were moved are no longer the user's series, so they get another label.
        """
        key = x, b"" if at is None else np.r_[at, date].tobytes()
        if key not in self._keys:
            self._keys[key] = name = f"series{len(self._keys)}"
            is_random = self._is_random([x])
            values = self._at_all_draws([x])[0] if is_random else self._at_draw([x])((0, 0))[0]
            dims, shape = ("chain", "draw") * is_random, values.shape[: 2 * is_random]
            if at is None:
                self._series[name] = dims, values.reshape(shape).astype(float)
            else:
                dated = np.full((*shape, len(self._dates)), np.nan)
                dated[..., date] = values[..., at]
                label = self._model.name_of(x.name) if x.name else name
                label = f"{label} as {name}" if is_moved and x.name else label
                self._series[name] = (*dims, "date"), dated, {"label": label}
        return self._keys[key]

    def _moves(self, x: Tensor) -> bool:
        """Whether it depends on the model's path."""
        path = self._model.name_for(self._spec.dynamics.path_name)
        return any(y.name == path for y in ancestors([x]))

    def _is_random(self, tensors: list[Tensor]) -> bool:
        return any(x.name in self._whole["posterior"].data_vars for x in self._known(tensors))

    def _known(self, tensors: list[Tensor]) -> list[Tensor]:
        """The variables of the fit that the tensors use directly."""
        drawn, named = self._whole["posterior"].data_vars, (x for x in ancestors(tensors) if x.name)
        known = {
            x for x in named if x.name in drawn or given_value(self._whole, x.name) is not None
        }
        return sources_of(tensors, known)

    def _at_draw(self, tensors: list[Tensor]) -> Callable[..., list[np.ndarray]]:
        """From a chain and draw to the tensors' values."""
        posterior, inputs = self._whole["posterior"].data_vars, self._known(tensors)
        drawn = {x: posterior[x.name].to_numpy() for x in inputs if x.name in posterior}
        given = {x: np.asarray(given_value(self._whole, x.name)) for x in inputs if x not in drawn}
        given = {x: value.reshape(-1) if x.ndim == 1 else value for x, value in given.items()}
        function = interpreted([*drawn, *given], tensors)
        return lambda index: function(*(x[index] for x in drawn.values()), *given.values())

    def _at_all_draws(self, tensors: list[Tensor]) -> list[np.ndarray]:
        sizes = [len(x) for x in self._draws.values()]
        columns = zip(*map(self._at_draw(tensors), np.ndindex(*sizes)), strict=True)
        return [np.reshape(x, (*sizes, *x[0].shape)).astype(float) for x in columns]

    def _at_both_ends(self, tensor: Tensor) -> np.ndarray:
        """At the first and the last draw, as in ``fit.draws(2)``."""
        at_draw = self._at_draw([tensor])
        return np.array([at_draw(index)[0] for index in ((0, 0), (-1, -1))])

    def _prices_agree(self, fit: Fit) -> bool:
        quotes = self._spec.data.quotes
        try:
            price = price_function(
                fit, quotes, self._dates.get_indexer(quotes["date"]), as_quoted=False
            )
        except Unrecorded:
            return False
        gaps = [price(p) for p in one_by_one(fit.draws(2))] - self._at_both_ends(self._spec.price)
        return bool((np.abs(gaps) < _SAME_PRICE * quotes["forward"].to_numpy()).all())

    def _density_agrees(self, fit: Fit, name: str, density: Tensor) -> bool:
        p = fit.draws(2)
        v = fit.dynamics.total(p["v"])
        found = fit.dated.log_likelihood(name)(p, v, np.roll(v, 1, axis=1))
        is_seen = np.isfinite([p[x] for x in fit.dated.needed_by(name)]).all(axis=0)
        own = self._at_both_ends(density).sum(axis=1)
        return np.allclose(found.sum(axis=1, where=is_seen), own, _SAME_DENSITY, _SAME_DENSITY)


def _prior(rv: Tensor, model: pm.Model) -> dict[str, Any]:
    """A variable's prior as a `Prior` where it is one, and the other priors that it is tied to."""
    others = [x for x in model.free_RVs if x is not rv and not isinstance(x.owner.op, PathRV)]
    parents = sources_of(rv.owner.inputs, others)
    children = [x for x in others if rv in sources_of(x.owner.inputs, [*others, rv])]
    text = {"description": pm.printing.str_for_dist(rv).partition(" ~ ")[2]}
    if parents or children:
        return text | {"given": [*parents, *children][0].name}
    with suppress(AttributeError, TypeError, ValueError):
        return _named_prior(rv) or text
    return text


def _named_prior(rv: Tensor) -> dict[str, Any] | None:
    """The distribution's name and arguments, if those give its density back."""
    name = type(rv.owner.op).__name__.removesuffix("RV")
    values = interpreted([], list(rv.owner.op.dist_params(rv.owner)))()
    names = inspect.signature(getattr(pm, name).dist).parameters
    prior = Prior(name, squared=False, **dict(zip(names, map(float, values), strict=False)))
    rebuilt = getattr(pm, name).dist(**prior.arguments)
    points = pm.draw(rebuilt, 5, random_seed=0, mode="FAST_COMPILE")
    found, expected = interpreted([], [pm.logp(x, points) for x in (rebuilt, rv)])()
    same = np.allclose(found, expected, rtol=1e-9)
    return {"distribution": name, "arguments": prior.arguments} if same else None
