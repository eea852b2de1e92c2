"""What a user's model has by date: parameters that vary, and further observations.

Each is a formula in the fit's group `series`, which has numbers and dated vectors, with or without
draws. A name that ends in `BEFORE` stands for the value of the date before.
"""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr

from zoo.backend import interpreted
from zoo.data import DataError
from zoo.equations import Draw, Formula, evaluate, names_in

BEFORE, LAST = " before", "last"
_OTHER_UNITS = 100  # times the size

type Future = Mapping[str, Any] | str | None
"""A user's values for later dates, by name; or `LAST`."""


class Dated:
    """Among a fit's draws, each of its `names` has an axis of steps or of `dates`."""

    def __init__(
        self, record: Mapping[str, Any], series: xr.Dataset, dates: pd.DatetimeIndex
    ) -> None:
        self.by_step: dict[str, Formula] = record.get("by_step", {})
        self.by_date: dict[str, Formula] = record.get("by_date", {})
        self._observed: dict[str, Formula | None] = record.get("observed", {})
        self._series, self.dates = series, dates
        self._labels = {str(x): y.attrs["label"] for x, y in series.items() if "label" in y.attrs}
        self._later: dict[str, np.ndarray | None] = {}
        self.observations: list[str] = []
        """Those of which later values are known."""

    @property
    def names(self) -> list[str]:
        needed = [x for name in self._observed for x in self.needed_by(name)]
        return list(dict.fromkeys([*self.by_step, *self.by_date, *needed]))

    def needed_by(self, observation: str) -> list[str]:
        return sorted(names_in(self._observed[observation] or 0.0) - {"v", "v" + BEFORE})

    def labels_in(self, formulas: Sequence[Formula]) -> list[str]:
        """The user's names of the dated vectors that they use."""
        used = {x.removesuffix(BEFORE) for formula in formulas for x in names_in(formula)}
        return sorted({label for name, label in self._labels.items() if name in used})

    def continued(self, dates: pd.DatetimeIndex, future: Future) -> "Dated":
        """Over all these `dates`, which start with the fit's."""
        varying = self.labels_in([*self.by_step.values(), *self.by_date.values()])
        if isinstance(future, str) and future == LAST:
            future = dict.fromkeys(varying, LAST)
        if not isinstance(future, Mapping | pd.DataFrame | None):
            raise TypeError(
                f'future must be a mapping from names to values, or "last", not {future!r}'
            )
        given, known = dict({} if future is None else future), sorted({*self._labels.values()})
        for name in given:
            if self._observed.get(name, 0.0) is None:
                raise ValueError(
                    f"The filter cannot follow {name}. For that, it must have one value a date, "
                    "whose density uses only the variances of that date and the one before."
                )
            if name not in known:
                has = f"It has {', '.join(known)}." if known else "It has none."
                raise ValueError(f"This model has no dated values named {name!r}. {has}")
        other, new = copy(self), dates[len(self.dates) :]
        other.dates, other.observations = dates, [x for x in self._observed if x in given]
        other._later = {
            name: _later_values(label, given.get(label, np.nan), new)
            for name, label in self._labels.items()
        }
        for name in other.observations:
            if missing := set(self.labels_in([self._observed[name] or 0.0])) - set(given):
                raise ValueError(
                    f"To follow {name}, future also needs {', '.join(sorted(missing))}"
                )
            other._require_same_units(name)
        other.require(self.by_step, np.arange(len(self.dates), len(dates)))
        return other

    def require(self, terms: Mapping[str, Formula], positions: np.ndarray) -> None:
        """Refuse dates on which these terms have no value."""
        symbols = self._symbols(np.zeros(1, int), np.zeros(1, int)) if terms else {}
        for name in sorted(set().union(*map(names_in, terms.values()))):
            if (is_missing := np.isnan(symbols[name][0, positions])).any():
                (label,), at = (
                    self.labels_in([name]),
                    positions[is_missing][0] - name.endswith(BEFORE),
                )
                advice = (
                    f'Pass its values as future={{"{label}": ...}}, or future="last" to keep every '
                    "such value as it last was."
                )
                if at < self._series.sizes["date"]:
                    advice = "The model gave it values only for the dates with quotes."
                raise DataError(
                    f"This model's parameters vary with {label}, which is not known for "
                    f"{self.dates[at]:%Y-%m-%d}. {advice}"
                )
        for formula in terms.values():
            if (is_lost := ~np.isfinite(_function(formula)(symbols)[0, positions])).any():
                raise DataError(
                    f"At these values of {', '.join(self.labels_in([formula]))}, a parameter has "
                    f"no value on {self.dates[positions[is_lost][0]]:%Y-%m-%d}"
                )

    def _require_same_units(self, name: str) -> None:
        """Refuse a positive observation whose later values are of quite another size."""
        key = next(x for x, label in self._labels.items() if label == name)
        fitted, later = self._series[key].dropna("date").to_numpy(), self._later[key]
        if later is None:
            raise ValueError(f'{name} is observed, so it needs values and not "last"')
        if fitted.min() > 0 and len(later := later[later > 0]):
            usual, now = np.median(fitted), np.median(later)
            if not usual / _OTHER_UNITS < now < fitted.max() * _OTHER_UNITS:
                raise DataError(
                    f"The later values of {name} are about {now:.2g}, and those of the fit about "
                    f"{usual:.2g}. Give them in the same units."
                )

    def _symbols(self, chain: np.ndarray, draw: np.ndarray) -> dict[str, np.ndarray]:
        """Each as (draw, date)."""
        symbols, shape = {}, (len(draw), len(self.dates))
        for name, array in self._series.items():
            x = array.to_numpy()[chain, draw] if "draw" in array.dims else array.to_numpy()[None]
            x = x.reshape(len(x), -1)
            if name in self._later:
                later = self._later[str(name)]
                later = x[:, np.flatnonzero(np.isfinite(x[0]))[-1:]] if later is None else later
                x = np.c_[x, np.broadcast_to(later, (len(x), shape[1] - x.shape[1]))]
            symbols[str(name)] = x = np.broadcast_to(x, shape)
            symbols[f"{name}{BEFORE}"] = np.c_[np.full(len(x), np.nan), x[:, :-1]]
        return symbols

    def draws(self, chain: np.ndarray, draw: np.ndarray) -> dict[str, np.ndarray]:
        if not self.names:
            return {}
        found = self._symbols(chain, draw)
        found |= {name: _function(x)(found) for name, x in (self.by_step | self.by_date).items()}
        return {x: found[x][:, 1:] if x in self.by_step else found[x] for x in self.names}

    def on_date(self, draws: Draw, position: int) -> dict[str, np.ndarray]:
        """The draws with the values of one date, and of the step that ends there."""
        return {**draws, **{x: draws[x][:, position - (x in self.by_step)] for x in self.names}}

    def on_average(self, draws: Draw) -> dict[str, np.ndarray]:
        """The draws with their means over time."""
        return {**draws, **{x: np.nanmean(draws[x], axis=-1) for x in self.names}}

    def log_likelihood(
        self, observation: str
    ) -> Callable[[Draw, np.ndarray, np.ndarray], np.ndarray]:
        """From draws and two dates' variances, as (draw, particle). The later date's is first."""
        function, names = _function(self._observed[observation] or 0.0), self.needed_by(observation)

        def at(p: Draw, v: np.ndarray, before: np.ndarray) -> np.ndarray:
            symbols = {name: p[name].reshape(len(v), -1) for name in names}
            return function(symbols | {"v": v, "v" + BEFORE: before})

        return at


def _function(formula: Formula) -> Callable[[Mapping[str, np.ndarray]], np.ndarray]:
    """The formula on matrices, which broadcast."""
    symbols = {name: pt.dmatrix() for name in names_in(formula)}
    function = interpreted(list(symbols.values()), [evaluate(formula, symbols)])

    def at(values: Mapping[str, np.ndarray]) -> np.ndarray:
        shape = np.broadcast_shapes(*(x.shape for x in values.values()))
        found = function(*(np.broadcast_to(values[name], shape) for name in symbols))[0]
        return np.broadcast_to(found, shape).astype(float)

    return at


def _later_values(label: str, given: Any, dates: pd.DatetimeIndex) -> np.ndarray | None:
    """One for each date, or None to keep the last."""
    if isinstance(given, str) and given == LAST:
        return None
    if isinstance(given, pd.Series) and not pd.api.types.is_numeric_dtype(given.index):
        stamps = pd.to_datetime(given.index, format="ISO8601")
        if str(stamps.tz) == "UTC" and not stamps.is_normalized:
            raise DataError(
                f"The values of {label} have times in UTC, which may fall on another date than the "
                "market's. Convert them with tz_convert, or give dates alone."
            )
        given = given.set_axis(stamps.tz_localize(None).normalize())
        if not (given.index.is_unique and (given.index.isin(dates).any() or dates.empty)):
            raise DataError(
                f"The values of {label} must have distinct dates, and some after the fit's"
            )
        given = given.reindex(dates)
    try:
        return np.broadcast_to(np.asarray(given, float), len(dates))
    except (TypeError, ValueError):
        raise DataError(
            f'The values of {label} must be a Series by date, one number, "last", or a number for '
            f"each of the {len(dates)} new dates"
        ) from None
