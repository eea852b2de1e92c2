"""What the user said about how to read the tables."""

import codecs
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any
from zoneinfo import ZoneInfo

from zoo.data._errors import DataError
from zoo.data.tables._columns import SYNONYMS

_SUPPLIED = ("date", "expiry", "type", "spot")
_SIZED = ("rate", "dividend_yield", "implied_vol", "vix", "returns")
_SCALED = ("strike", "price")
_CHOICES: dict[str, tuple[Any, ...]] = {
    "dayfirst": (True, False, None),
    "decimal": (".", ",", None),
    "american": (True, False),
    "splits": ("adjust", "keep", None),
    "log_returns": (True, False, None),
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
    underlying: str | None = None
    american: bool = False
    splits: str | None = None
    log_returns: bool | None = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in choices:
                listed = ", ".join(map(repr, choices[:-1]))
                raise DataError(f"{name} must be {listed} or {choices[-1]!r}, not {value!r}.")
        for name, keys in {
            "columns": SYNONYMS,
            "supply": _SUPPLIED,
            "units": _SIZED + _SCALED,
        }.items():
            given = getattr(self, name)
            if not isinstance(given, Mapping) or any(key not in keys for key in given):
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
