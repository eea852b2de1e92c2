"""The Feller condition, 2 kappa theta > sigma^2, as a limit on one prior."""

from dataclasses import replace

import pytensor.tensor as pt

from zoo.blocks._specification import Specification
from zoo.equations import Limit

# In order of choice. Each uses only parameters that come earlier, or else are fixed.
_LIMITS = {
    "sigma": Limit(lambda p: pt.sqrt(2 * p.kappa * p.theta), is_upper=True),
    "theta": Limit(lambda p: p.sigma**2 / (2 * p.kappa), is_upper=False),
    "kappa": Limit(lambda p: p.sigma**2 / (2 * p.theta), is_upper=False),
}


def with_feller(spec: Specification) -> Specification:
    """Truncate the prior of the last free one of the three, given the other two."""
    fixed = {name: value for name, value in spec.priors.items() if isinstance(value, float)}
    name = next((name for name in _LIMITS if name not in fixed), None)
    if not name and not 2 * fixed["kappa"] * fixed["theta"] > fixed["sigma"] ** 2:
        raise ValueError("The fixed kappa, theta and sigma violate 2 kappa theta > sigma^2")
    records = [replace(x, limit=_LIMITS[x.name]) if x.name == name else x for x in spec.parameters]
    return replace(spec, parameters=tuple(records), feller=True)
