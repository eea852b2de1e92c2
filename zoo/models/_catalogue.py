"""The laws by name, for reading a saved fit."""

from collections.abc import Mapping
from typing import Any

from zoo.blocks import WrittenLaw
from zoo.equations.factors import Law
from zoo.models._black_scholes import BlackScholes
from zoo.models._heston import Heston
from zoo.models._loglinear import LogLinear
from zoo.models._svcj import Svcj
from zoo.models._svj_law import Svj
from zoo.models._two_factor import TwoFactor
from zoo.models._volatility import UserLaw
from zoo.models._yoon import Yoon

_LAWS: dict[str, type[Law]] = {
    law.name: law
    for law in (BlackScholes, Heston, LogLinear, Svcj, Svj, TwoFactor, UserLaw, WrittenLaw, Yoon)
}


def law_from_record(record: Mapping[str, Any]) -> Law:
    """The inverse of `Law.record`."""
    options = dict(record)
    name = options.pop("name")
    if name not in _LAWS:
        raise ValueError(f"This fit is of the model {name!r}, which needs a later svzoo.")
    return _LAWS[name](**options)
