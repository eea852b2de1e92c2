"""Checks and broadcasting shared by the pricing functions."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]

FACTOR = ("v", "kappa", "theta", "sigma", "rho")
PRICE_JUMPS = ("intensity", "jump_mean", "jump_sd")
CO_JUMPS = (*PRICE_JUMPS, "variance_jump", "jump_slope")

_POSITIVE = ("positive", lambda x: x > 0)
_NOT_NEGATIVE = ("zero or positive", lambda x: x >= 0)
_RELATIVE_CHANGE = ("over -1", lambda x: x > -1)
_DOMAINS: dict[str, tuple[str, Callable[[Floats], NDArray[np.bool_]]]] = {
    "forward": _POSITIVE,
    "strike": _POSITIVE,
    "discount": _POSITIVE,
    "maturity": _NOT_NEGATIVE,
    "vol": _NOT_NEGATIVE,
    "v": _NOT_NEGATIVE,
    "sigma": _NOT_NEGATIVE,
    "intensity": _NOT_NEGATIVE,
    "jump_sd": _NOT_NEGATIVE,
    "variance_jump": _NOT_NEGATIVE,
    "mu_2": _RELATIVE_CHANGE,
    "mu_3": _RELATIVE_CHANGE,
    "rho": ("between -1 and 1", lambda x: abs(x) <= 1),
}


def checked_array(name: str, value: ArrayLike) -> Floats:
    """The value as floats, refusing any outside the domain that its name implies.

    NaN passes, so that a missing input gives a missing output.
    """
    array = as_array(name, value, float)
    wanted, allowed = _DOMAINS.get(name, ("a number", np.isfinite))
    bad = ~(allowed(array) & np.isfinite(array)) & ~np.isnan(array)
    if bad.any():
        raise ValueError(f"{name} must be {wanted} and finite, but it holds {array[bad][0]}")
    return array


def checked(**arguments: ArrayLike) -> tuple[Floats, ...]:
    """`checked_array` for each argument, broadcast together."""
    return tuple(np.broadcast_arrays(*map(checked_array, arguments, arguments.values())))


def checked_model(*arguments: ArrayLike) -> list[Floats]:
    """`checked_array` for each of a pricer's arguments from `v` on."""
    return list(map(checked_array, (*FACTOR, *CO_JUMPS), arguments))


def in_domain(name: str, value: Any) -> Any:
    """Where an array or a tensor lies in the domain that its name implies."""
    return _DOMAINS[name][1](value) if name in _DOMAINS else True


def is_tensor(value: object) -> bool:
    return type(value).__module__.startswith("pytensor.")


def as_array(name: str, value: Any, dtype: type | None = None) -> np.ndarray:
    """The value as an array. A tensor is refused, with a pointer to the functions that take one."""
    for each in value if isinstance(value, list | tuple) else [value]:
        if is_tensor(each):
            raise TypeError(
                f"{name} is a tensor, but zoo.pricing works on numbers and NumPy arrays. Inside a "
                "PyMC model, use zoo.ops, whose functions take the same arguments."
            )
    return np.asarray(value, dtype=dtype)


def named(argument: str, values: Any, names: tuple[str, ...]) -> dict[str, Any]:
    """The items of an argument that is a sequence, by name."""
    is_sequence = isinstance(values, list | tuple) or getattr(values, "ndim", 0) > 0
    if not is_sequence or is_tensor(values) or len(values) != len(names):
        raise ValueError(f"{argument} must be a tuple of {len(names)}: ({', '.join(names)})")
    return dict(zip(names, values, strict=True))


def require_finite_jumps(variance_jump: Floats, jump_slope: Floats) -> None:
    """Refuse jumps after which the price has no mean."""
    if (variance_jump * jump_slope >= 1).any():
        raise ValueError("jump_slope * variance_jump must be under 1, or the price has no mean")


def require_whole_jumps(rate: Any, mean: Any, sd: Any) -> None:
    """Refuse the jumps of a one-factor pricer unless they are left out, or all there."""
    given = [x is not None for x in (rate, mean, sd)]
    if not any(given):
        return
    if not all(given):
        raise ValueError("Jumps need all of jump_rate, jump_mean and jump_sd")
    if not callable(rate):
        raise TypeError(
            "jump_rate must be a function of the variance, such as lambda v: 1 + 20 * v"
        )
    if any(x.ndim if is_tensor(x) else np.ndim(x) for x in (mean, sd)):
        raise ValueError("jump_mean and jump_sd must each be one number")


def require_logs(v: Floats, theta: Floats) -> None:
    """Refuse what the log-linear law cannot take."""
    if (v <= 0).any() or (theta <= 0).any():
        raise ValueError("v and theta must be positive, because the law is in their logarithms")


def payoff_sign(call: ArrayLike) -> Floats:
    """+1 for a call and -1 for a put."""
    flags = as_array("call", call)
    # Any non-empty string is truthy, so "put" would silently price a call.
    if flags.dtype != bool and (flags.dtype.kind in "US" or ((flags != 0) & (flags != 1)).any()):
        raise ValueError("call must be True or False; for a column of names, pass type == 'call'")
    return 2.0 * flags.astype(bool) - 1.0


def intrinsic(forward: Floats, strike: Floats, call: ArrayLike) -> Floats:
    """The undiscounted value of exercise at the forward."""
    return np.maximum(payoff_sign(call) * (forward - strike), 0.0)
