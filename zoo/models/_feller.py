"""The Feller condition, 2 kappa theta > sigma^2, as a limit on one prior."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import pytensor.tensor as pt

from zoo.models._priors import Limit, Parameter, PriorLike

# In order of choice. Each uses only parameters that come earlier, or else are fixed.
_LIMITS = {
    "sigma": Limit(lambda p: pt.sqrt(2 * p.kappa * p.theta), is_upper=True),
    "theta": Limit(lambda p: p.sigma**2 / (2 * p.kappa), is_upper=False),
    "kappa": Limit(lambda p: p.sigma**2 / (2 * p.theta), is_upper=False),
}


def with_feller(
    records: Sequence[Parameter], priors: Mapping[str, PriorLike]
) -> tuple[Parameter, ...]:
    """Truncate the prior of the last free one of the three, given the other two."""
    fixed = {name: value for name, value in priors.items() if isinstance(value, float)}
    for name, limit in _LIMITS.items():
        if name not in fixed:
            return tuple(
                replace(each, limit=limit) if each.name == name else each for each in records
            )
    if not 2 * fixed["kappa"] * fixed["theta"] > fixed["sigma"] ** 2:
        raise ValueError("The fixed kappa, theta and sigma violate 2 kappa theta > sigma^2")
    return tuple(records)
