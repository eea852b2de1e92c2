"""Checks and broadcasting shared by the pricing functions."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]

_POSITIVE = ("positive", lambda x: x > 0)
_NOT_NEGATIVE = ("zero or positive", lambda x: x >= 0)
_DOMAINS: dict[str, tuple[str, Callable[[Floats], NDArray[np.bool_]]]] = {
    "forward": _POSITIVE,
    "strike": _POSITIVE,
    "discount": _POSITIVE,
    "maturity": _NOT_NEGATIVE,
    "vol": _NOT_NEGATIVE,
    "v": _NOT_NEGATIVE,
    "sigma": _NOT_NEGATIVE,
    "rho": ("between -1 and 1", lambda x: np.abs(x) <= 1),
}


def checked(**arguments: ArrayLike) -> tuple[Floats, ...]:
    """Broadcast the arguments as floats, refusing any outside the domain that its name implies.

    NaN passes, so that a missing input gives a missing output.
    """
    arrays = []
    for name, value in arguments.items():
        array = np.asarray(value, dtype=float)
        wanted, allowed = _DOMAINS.get(name, ("a number", np.isfinite))
        bad = ~(allowed(array) & np.isfinite(array)) & ~np.isnan(array)
        if bad.any():
            raise ValueError(f"{name} must be {wanted} and finite, but it holds {array[bad][0]}")
        arrays.append(array)
    return tuple(np.broadcast_arrays(*arrays))


def payoff_sign(call: ArrayLike) -> Floats:
    """+1 for a call and -1 for a put."""
    flags = np.asarray(call)
    # Any non-empty string is truthy, so "put" would silently price a call.
    if flags.dtype.kind in "US" or not ((flags == 0) | (flags == 1)).all():
        raise ValueError("call must be True or False; for a column of names, pass type == 'call'")
    return np.where(flags.astype(bool), 1.0, -1.0)


def intrinsic(forward: Floats, strike: Floats, call: ArrayLike) -> Floats:
    """The undiscounted value of exercise at the forward."""
    return np.maximum(payoff_sign(call) * (forward - strike), 0.0)
