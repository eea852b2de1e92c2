"""Conditions among parameters, each as a limit on one prior."""

from collections.abc import Mapping
from dataclasses import replace

import pytensor.tensor as pt

from zoo.blocks._specification import Specification
from zoo.equations import Limit

# In order of choice. Each uses only parameters that come earlier, or else are fixed.
_FELLER = {
    "sigma": Limit(lambda p: pt.sqrt(2 * p.kappa * p.theta), is_upper=True),
    "theta": Limit(lambda p: p.sigma**2 / (2 * p.kappa), is_upper=False),
    "kappa": Limit(lambda p: p.sigma**2 / (2 * p.theta), is_upper=False),
}
_IN_ORDER = "the factors' order"
_SPEEDS = {
    "kappa_slow": Limit(lambda p: p.kappa_fast, True, _IN_ORDER),
    "kappa_fast": Limit(lambda p: p.kappa_slow, False, _IN_ORDER),
}
_PRICED_SPEEDS = {
    "lam_slow": Limit(lambda p: p.lam_fast + p.kappa_fast - p.kappa_slow, True, _IN_ORDER),
    "lam_fast": Limit(lambda p: p.lam_slow + p.kappa_slow - p.kappa_fast, False, _IN_ORDER),
}


def with_feller(spec: Specification) -> Specification:
    """Impose 2 kappa theta > sigma^2 on the last free one of the three, given the others."""
    fixed = {name: value for name, value in spec.priors.items() if isinstance(value, float)}
    name = next((name for name in _FELLER if name not in fixed), None)
    if not name and not 2 * fixed["kappa"] * fixed["theta"] > fixed["sigma"] ** 2:
        raise ValueError("The fixed kappa, theta and sigma violate 2 kappa theta > sigma^2")
    return replace(_limited(spec, name, _FELLER), feller=True)


def with_ordered_speeds(spec: Specification) -> Specification:
    """Keep the slow factor the slower under both measures, so that the two cannot swap.

    Fixed premia leave only the real-world order, since they tell the factors apart themselves.
    """
    slow, fast = (spec.priors[name] for name in _SPEEDS)
    if isinstance(slow, float) and isinstance(fast, float) and slow > fast:
        raise ValueError(f"kappa_slow must not exceed kappa_fast, but they are {slow} and {fast}")
    free = [name for name, prior in spec.priors.items() if not isinstance(prior, float)]
    for limits in (_SPEEDS, _PRICED_SPEEDS):
        spec = _limited(spec, next((name for name in limits if name in free), None), limits)
    return spec


def _limited(spec: Specification, name: str | None, limits: Mapping[str, Limit]) -> Specification:
    records = [replace(x, limit=limits[x.name]) if x.name == name else x for x in spec.parameters]
    return replace(spec, parameters=tuple(records))
