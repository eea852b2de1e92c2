"""What a fit remembers of how it was made: the data, the model, the settings and the versions."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from dataclasses import asdict, replace
from functools import cached_property
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from zoo.backend import Tensor, batched, interpreted
from zoo.blocks import Specification
from zoo.data import MarketData, whole
from zoo.equations import Interval, Prior, ProductPrior, Values
from zoo.equations.dynamics import Dynamics, Unrecorded
from zoo.equations.observations import SERIES, ErrorModel, Errors, each_series, model_of
from zoo.equations.transitions import RETURN_DF, Transition
from zoo.models import dynamics_from_record
from zoo.results._dated import Dated, Future

# `MarketData` as an xarray Dataset and back, so that a fit carries its data.


_TABLES = {
    "quotes": "quote",
    "dropped": "left_out",
    "rates": "rate",
    "unselected": "other_forward",
}


def to_dataset(data: MarketData) -> xr.Dataset:
    """Encode with numbers, dates and JSON alone."""
    data = replace(data, unselected=data.unselected_forwards)
    dataset = xr.Dataset(
        {"prices": ("date", data.prices.to_numpy())}, {"date": data.prices.index.to_numpy()}
    )
    for each in SERIES:
        dated, dim = each.values(data), f"{each.name}_date"
        dataset[each.name] = xr.DataArray(dated.to_numpy(), {dim: dated.index.to_numpy()})
    dataset["dividends"] = xr.DataArray(
        data.dividends.to_numpy(), {"ex_date": data.dividends.index.to_numpy()}
    )
    for table, dim in _TABLES.items():
        for name, column in getattr(data, table).items():
            attrs = {"pandas_type": str(column.dtype)}
            if column.dtype.kind == "O":
                values, labels = pd.factorize(column.astype("str"))
                attrs |= {"pandas_type": "str", "labels": json.dumps(list(labels))}
            else:
                values = column.to_numpy(float if column.dtype == "Int64" else None)
            dataset[f"{table}_{name}"] = xr.Variable(dim, values, attrs)
    numbers = {}
    for name, value in data.truth.items():
        if isinstance(value, pd.Series):
            dataset[f"truth_{name}"] = ("date", value.reindex(data.prices.index).to_numpy())
        else:
            numbers[name] = float(value)
    about = {"name": data.name, "notes": data.notes, "simulated": data.simulated, "truth": numbers}
    return dataset.assign_attrs(about=json.dumps(about | {"selections": data.selections}))


def from_dataset(dataset: xr.Dataset) -> MarketData:
    """The inverse of `to_dataset`."""

    def members(prefix: str) -> dict[str, xr.DataArray]:
        names = [str(name) for name in dataset.data_vars if str(name).startswith(prefix + "_")]
        return {name.removeprefix(prefix + "_"): dataset[name] for name in names}

    def column(array: xr.DataArray) -> pd.Series:
        values = array.to_numpy()
        if "labels" in array.attrs:
            # A missing value has the code -1.
            labels = pd.array([*json.loads(array.attrs["labels"]), None], dtype="str")
            return pd.Series(labels.take(values))
        return pd.Series(values).astype(array.attrs["pandas_type"])

    def series(array: xr.DataArray, name: str) -> pd.Series:
        dates = pd.DatetimeIndex(array[array.dims[0]].to_numpy(), name="date").as_unit("ns")
        return pd.Series(array.to_numpy(), dates, name=name)

    about = json.loads(dataset.attrs["about"])
    # Format 1 has no rates, unselected quotes or selections.
    tables = {
        table: pd.DataFrame({name: column(array) for name, array in members(table).items()})
        for table in _TABLES
        if members(table)
    }
    paths = {name: series(array, name) for name, array in members("truth").items()}
    return MarketData(
        prices=series(dataset["prices"], "price"),
        dividends=series(dataset["dividends"], "dividend"),
        selections=tuple(about.get("selections", ())),
        notes=tuple(about["notes"]),
        name=about["name"],
        simulated=about["simulated"],
        truth=about["truth"] | paths,
        **tables,
        **each_series(lambda x: series(dataset[x.name], x.name)),
    )


# What a fit remembers of how it was made: the data, the model, the settings and the versions.


_PACKAGES = ("svzoo", "pymc", "pytensor", "nutpie", "arviz", "numba", "numpy", "xarray")


def record_settings(idata: xr.DataTree, settings: dict[str, Any]) -> None:
    """Store the sampler's settings and the versions of the packages."""
    idata.attrs["svzoo_settings"] = json.dumps(settings)
    idata.attrs["svzoo_versions"] = json.dumps({name: version(name) for name in _PACKAGES})


def given_value(idata: xr.DataTree, name: str) -> xr.DataArray | None:
    """A variable that was fixed or observed, and so has no draws."""
    for group in ("constant_data", "observed_data"):
        if group in idata.children and name in (variables := idata[group].data_vars):
            # ArviZ gives an observed number a dimension of its own.
            value = variables[name]
            return value.squeeze(drop=True) if value.dims == (f"{name}_dim_0",) else value
    return None


def describe(idata: xr.DataTree, model: pm.Model, spec: Specification) -> dict[str, Any]:
    """The model as JSON values."""
    priors: dict[str, Any] = {}
    for name, prior in spec.priors.items():
        # Read from the fit, since pm.do or pm.observe may have fixed it after the model was built.
        if (value := given_value(idata, name)) is not None:
            priors[name] = value.to_numpy().tolist()
        elif isinstance(prior, Prior):
            priors[name] = {"distribution": prior.distribution, "arguments": prior.arguments}
            priors[name] |= {"squared": True} if prior.squared else {}
        else:
            priors[name] = {"description": repr(prior)}
            if isinstance(prior, ProductPrior):
                text = f"HalfNormal(sigma={prior.scale:g}) for its product with {prior.factor}"
                priors[name] = {"description": text, "given": prior.factor}
    return {
        "law": spec.dynamics.record(),
        "transition": spec.transition,
        "errors": asdict(spec.errors),
        "dt": spec.dt,
        "feller": spec.feller,
        "priors": priors,
        "meanings": {parameter.name: parameter.meaning for parameter in spec.parameters},
        "domains": {x.name: list(map(str, x.domain)) for x in spec.parameters},
        "potentials": [potential.name for potential in model.potentials],
    }


class Fit:
    """A view of a result of `zoo.fit` or `zoo.attach`, fresh or loaded."""

    def __init__(self, idata: xr.DataTree, description: dict[str, Any] | None = None) -> None:
        if not (description or self.is_recorded(idata)):
            raise ValueError(
                "This needs a result of zoo.fit, zoo.attach or zoo.load, for a model with one "
                "variance path. Pass a result of pm.sample through zoo.attach(idata, model) first. "
                "For one asset of several, give zoo.attach that asset's nested model."
            )
        self.idata = idata
        self.description: dict[str, Any] = description or json.loads(idata.attrs["svzoo_model"])

    @staticmethod
    def is_recorded(idata: xr.DataTree) -> bool:
        return isinstance(idata, xr.DataTree) and "svzoo_model" in idata.attrs

    @cached_property
    def data(self) -> MarketData:
        return from_dataset(self.idata["market"].to_dataset())

    @cached_property
    def dated(self) -> Dated:
        series = self.idata.children.get("series", xr.DataTree()).to_dataset()
        return Dated(self.description.get("dated", {}), series, self.data.prices.index)

    def continued(self, dates: pd.DatetimeIndex, future: Future) -> "Fit":
        """The same fit, whose `dated` values run over all these dates."""
        other = copy(self)
        other.dated = self.dated.continued(dates, future)
        return other

    @cached_property
    def dynamics(self) -> Dynamics:
        return dynamics_from_record(self.description["law"])

    @cached_property
    def transition(self) -> Transition:
        if reason := self.description.get("without_steps"):
            raise Unrecorded(f"This fit cannot follow its model through time: {reason}.")
        student_t = RETURN_DF.name in self.names
        return self.dynamics.transitions[self.description["transition"]](self.dynamics, student_t)

    @property
    def steps(self) -> np.ndarray:
        """The years in each step, as they were when the model was fitted."""
        if (recorded := given_value(self.idata, "dt")) is not None:
            return recorded.to_numpy()
        given = self.description["dt"]
        return np.full(len(self.data.returns), given) if given else self.data.dt.to_numpy()

    @property
    def names(self) -> list[str]:
        """What the law and the error model take: the parameters, or a user's model's terms."""
        return list(self.description.get("terms", self.description["priors"]))

    @property
    def errors(self) -> Errors:
        return Errors(**self.description["errors"])

    @property
    def has_outdated_errors(self) -> bool:
        """Whether its error model now has other parameters than it had when this was fitted."""
        return any(name in self.names for name in model_of(self.errors).former_parameters)

    @cached_property
    def error_model(self) -> ErrorModel:
        """On the fit's own quotes."""
        if self.has_outdated_errors:
            raise Unrecorded(
                f"This fit has an earlier svzoo's {self.errors.kind} errors, which this one cannot "
                "follow. Its draws, summary and diagnosis stand. For this tool, refit the model."
            )
        return model_of(self.errors)(self.errors, self.data, self.steps)

    @property
    def fixed(self) -> dict[str, Any]:
        priors = self.description["priors"]
        return {name: value for name, value in priors.items() if not isinstance(value, dict)}

    def prior(self, name: str) -> Prior | None:
        """A free parameter's prior, if it was a `Prior`."""
        found = self.description["priors"][name]
        if "distribution" not in found:
            return None
        return Prior(found["distribution"], squared="squared" in found, **found["arguments"])

    def domain(self, name: str) -> Interval | None:
        """A parameter's range. The ends are recorded as text, since JSON has no infinity."""
        ends = self.description.get("domains", {}).get(name)
        return (float(ends[0]), float(ends[1])) if ends else None

    def prior_text(self, name: str) -> str:
        prior = self.description["priors"][name]
        if not isinstance(prior, dict):
            return "fixed"
        arguments = ", ".join(
            f"{key}={value:g}" for key, value in prior.get("arguments", {}).items()
        )
        square = " for its square" * prior.get("squared", False)
        return prior.get("description") or f"{prior['distribution']}({arguments}){square}"

    def median(self, name: str) -> float:
        """The posterior median of one parameter, or its value if it is fixed."""
        return float(np.median(self.fixed[name] if name in self.fixed else self._drawn[name]))

    @property
    def _drawn(self) -> xr.DataTree:
        """The group with the parameters' draws."""
        return self.idata.children["terms" if "terms" in self.description else "posterior"]

    def medians(self) -> dict[str, np.ndarray]:
        """The posterior medians of `v` and every parameter."""
        return {name: np.median(draws, axis=0) for name, draws in self.draws(1000).items()}

    def draws(self, count: int | None = None) -> dict[str, np.ndarray]:
        """`v` and every parameter at up to `count` evenly spaced draws, on the first axis.

        If the law has factors, `v` has them apart, on its last axis.
        """
        posterior = self.idata["posterior"]
        chains, length = posterior.sizes["chain"], posterior.sizes["draw"]
        total = chains * length
        chain, draw = divmod(
            np.linspace(0, total - 1, min(count or total, total), dtype=int), length
        )
        fixed = {
            name: np.full((len(draw), *np.shape(value)), value)
            for name, value in self.fixed.items()
        }
        free = {"v": posterior[self.dynamics.path_name]}
        free |= {x: self._drawn[x] for x in self.names if x not in fixed}
        drawn = {name: x.to_numpy()[chain, draw] for name, x in free.items()}
        return fixed | drawn | self.dated.draws(chain, draw)

    def at_draws(self, graph: Callable[[Tensor, Values], Tensor], count: int) -> np.ndarray:
        """``graph(v, p)`` at so many draws, on the first axis."""
        function = draw_function(self, lambda v, p: [graph(v, p)])
        return np.array([function(p)[0] for p in self.each_draw(count)])

    def each_draw(self, count: int) -> Iterator[dict[str, np.ndarray]]:
        """`draws`, one at a time."""
        return one_by_one(self.draws(whole("draws", count, 1)))


def draw_function(
    fit: Fit, graph: Callable[..., list[Tensor]], *extra: Tensor
) -> Callable[..., list[np.ndarray]]:
    """``graph(v, p, *extra)`` as a NumPy function of one of the fit's draws and the extras."""
    inputs, p = _symbols(fit.draws(1))
    function = interpreted([*inputs.values(), *extra], graph(inputs["v"], p, *extra))
    return lambda draw, *values: function(*(draw[name] for name in inputs), *values)


def draws_function(
    fit: Fit, graph: Callable[..., list[Tensor]], *extra: Tensor
) -> Callable[..., list[np.ndarray]]:
    """`draw_function` for many draws of one date at once, on a first axis. They share extras."""
    inputs, p = _symbols(fit.dated.on_date(fit.draws(1), 1))
    function = batched(list(inputs.values()), graph(inputs["v"], p, *extra), extra)
    return lambda draws, *values: function(*(draws[name] for name in inputs), *values)


def _symbols(draws: Mapping[str, np.ndarray]) -> tuple[dict[str, Tensor], Values]:
    """A tensor for each part of a draw, and those of them that are parameters."""
    inputs = {name: pt.tensor(name, shape=(None,) * (x.ndim - 1)) for name, x in draws.items()}
    return inputs, Values(**{name: x for name, x in inputs.items() if name != "v"})


def one_by_one(draws: Mapping[str, np.ndarray]) -> Iterator[dict[str, np.ndarray]]:
    """Each draw of arrays that hold them on their first axis."""
    return (dict(zip(draws, x, strict=True)) for x in zip(*draws.values(), strict=True))


# Keeping the draws when something that runs after sampling fails.


@contextmanager
def salvaging(work: str, cautions: list[str]) -> Iterator[None]:
    """Turn an error in the block into one more of the `cautions`."""
    try:
        yield
    except Exception as error:
        cautions.append(f"The draws are kept, but {work} failed. {type(error).__name__}: {error}")
