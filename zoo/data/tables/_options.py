"""What the user said about how to read the tables."""

import codecs
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from numbers import Real
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from pandas.api.types import is_list_like

from zoo.data._errors import DataError
from zoo.data.tables._columns import SYNONYMS, key, role_of, side_of

_SUPPLIED: tuple[str, ...] = (
    "date",
    "time",
    "expiry",
    "expiry_time",
    "tenor",
    "type",
    "root",
    "spot",
)
_SUPPLIED += ("rate", "dividend_yield", "foreign_rate")
_SIZED = ("rate", "dividend_yield", "implied_vol", "vix", "returns")
_SCALED = ("strike", "price")
_DICTS = ("sheet", "columns", "supply", "units")
_LABELS = ("columns", "price_column")
_CHOICES: dict[str, tuple[Any, ...]] = {
    "dayfirst": (True, False, None),
    "decimal": (".", ",", None),
    "american": (True, False),
    "splits": ("adjust", "keep", None),
    "log_returns": (True, False, None),
    "delta_convention": ("spot", "forward", "spot_adjusted", "forward_adjusted", None),
    "atm_convention": ("straddle", "forward", "spot", None),
}


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keyword arguments of `read_market`, checked."""

    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    timezone: str | None = None
    sheet: str | Mapping[str, str] | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    supply: Mapping[str, Any] = field(default_factory=dict)
    units: Mapping[str, str | float] = field(default_factory=dict)
    price_column: str | None = None
    underlying: str | None = None
    american: bool = False
    splits: str | None = None
    log_returns: bool | None = None
    delta_convention: str | None = None
    atm_convention: str | None = None

    @cached_property
    def named(self) -> dict[str, str]:
        """The user's labels by role. Those of one side have roles such as "call bid" and "put"."""
        named: dict[str, str] = {}
        for name, label in self.columns.items():
            if (role := _sided_role(name)) is None:
                raise DataError(
                    f"columns has the unknown key {name!r}. Its keys are among "
                    f"{', '.join(SYNONYMS)}, or name one side's, as call_bid and put_bid do."
                )
            if key(named.setdefault(role, label)) != key(label):
                raise DataError(f"columns names both {named[role]!r} and {label!r} as the {role}.")
        return named

    def __post_init__(self) -> None:
        for each in fields(self):
            _require_single_values(each.name, getattr(self, each.name))
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in choices:
                listed = ", ".join(map(repr, choices[:-1]))
                raise DataError(f"{name} must be {listed} or {choices[-1]!r}, not {value!r}.")
        if not isinstance(self.columns, Mapping):
            raise DataError(f"columns must be a dict from roles to labels, not {self.columns!r}.")
        for name, keys in {"supply": _SUPPLIED, "units": _SIZED + _SCALED}.items():
            given = getattr(self, name)
            if not isinstance(given, Mapping) or any(each not in keys for each in given):
                raise DataError(
                    f"{name} must be a dict whose keys are among {', '.join(keys)}, not {given!r}."
                )
        for name, unit in self.units.items():
            if name in _SIZED and unit not in ("percent", "decimal"):
                raise DataError(f"The unit of {name} must be 'percent' or 'decimal', not {unit!r}.")
            is_factor = isinstance(unit, Real) and 0 < float(unit) < float("inf")
            if name in _SCALED and not (is_factor or (name, unit) == ("price", "underlying")):
                raise DataError(
                    f"The unit of {name} must be the number to multiply it by, not {unit!r}."
                )
        try:
            if self.timezone is not None:
                ZoneInfo(self.timezone)
        except (KeyError, ValueError, TypeError, OSError):
            raise DataError(f"timezone={self.timezone!r} is unknown. Try 'Asia/Tokyo'.") from None
        try:
            codecs.lookup(self.encoding or "utf-8")
            b"0000".decode(self.encoding or "utf-8", "replace")
        except (LookupError, TypeError):
            raise DataError(f"encoding={self.encoding!r} is unknown. Try 'cp1251'.") from None


def _require_single_values(name: str, given: Any) -> None:
    """Refuse an array or a list as an option, or as a value in an option that is a dict."""
    if name in _DICTS and isinstance(given, Mapping):
        values = {f"{name}[{inner!r}]": x for inner, x in given.items()}
    elif name in _DICTS and name != "sheet":
        return  # it is no dict, which has its own message
    else:
        values = {name: given}
    for label, value in values.items():
        is_label = name in _LABELS and isinstance(value, tuple)  # of a header with several rows
        if not is_label and (is_list_like(value) or isinstance(value, np.ndarray)):
            advice = " Values that differ by row belong in a column." * (name == "supply")
            raise DataError(f"{label} must be one value, not {type(value).__name__}.{advice}")


def _sided_role(name: str) -> str | None:
    if key(name) in ("call", "put"):
        return key(name)
    side, rest = side_of(name)
    role = role_of(rest)
    if side and role:
        return f"{side} {'price' if role == 'close' else role}"
    return role
