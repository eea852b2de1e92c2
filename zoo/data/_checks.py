"""Checks that the arguments of several packages' functions share."""

from numbers import Integral

from zoo.data._errors import DataError
from zoo.data._market import MarketData


def require_market(data: object, name: str = "data") -> None:
    if not isinstance(data, MarketData):
        raise DataError(
            f"{name} must be MarketData, not {type(data).__name__}: pass it through zoo.read_market"
        )


def whole(name: str, value: object, least: int) -> int:
    """The value, if it is a whole number from `least` up."""
    if not (isinstance(value, Integral) and least <= int(value) < 2**63):
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)
