"""The pricers' front end: checks, and from arguments that broadcast to a kernel's vectors."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

# Checks and broadcasting shared by the pricing functions.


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


# The pricers' front end: from arguments that broadcast to a kernel's vectors, and back.


type Contracts = tuple[ArrayLike, ArrayLike, ArrayLike, ArrayLike, ArrayLike]
"""The forward, strike, maturity, discount and call, as a pricer was given them."""


class Options:
    """The options that a kernel has to price: those that miss no argument and have not expired.

    Parameters
    ----------
    variances, parameters
        Already checked. They broadcast with each other and with the contracts.
    with_expired
        Leave expired options to the kernel too.

    Attributes
    ----------
    k, maturity, sign
        The log of strike over forward, the years to expiry, and 1 for a call or -1 for a put.
    v
        The variances, as (option, factor).
    parameters
        In one row if each is a single number, and otherwise in a row for each option.
    forward, strike, discount, is_put
        Of all options, in the shape of the result.
    """

    def __init__(
        self,
        contracts: Contracts,
        variances: Sequence[Floats],
        parameters: Sequence[Floats],
        with_expired: bool = False,
    ) -> None:
        names = "forward", "strike", "maturity", "discount"
        terms = *map(checked_array, names, contracts[:4]), payoff_sign(contracts[4])
        shape = np.broadcast(*terms, *variances, *parameters).shape
        self.forward, self.strike, maturity, self.discount, sign, *variances = (
            np.full(shape, x) for x in (*terms, *variances)
        )
        k, self.is_put = np.log(self.strike / self.forward), sign < 0
        self._is_known = ~np.isnan(k + maturity + sum(variances) + sum(parameters))
        self._is_live = live = self._is_known & ((maturity > 0) | with_expired)
        self.k, self.maturity, self.sign = k[live], maturity[live], sign[live]
        self.v = np.stack([x[live] for x in variances], axis=1)
        if all(x.size == 1 for x in parameters):
            self.parameters = np.array([[x.item() for x in parameters]])
        else:
            self.parameters = np.stack([np.full(shape, x)[live] for x in parameters], 1)

    @cached_property
    def order(self) -> NDArray[np.int64]:
        """By parameters, maturity and variances, in which a kernel shares most work."""
        rows = self.parameters.T if len(self.parameters) > 1 else ()
        return np.lexsort((*self.v.T, self.maturity, *rows))

    @property
    def rows(self) -> Floats:
        """The parameters in a row for each option."""
        return np.broadcast_to(self.parameters, (len(self.k), self.parameters.shape[1]))

    @property
    def payoff(self) -> Floats:
        """The intrinsic values per unit of discounted forward."""
        return np.maximum(-self.sign * np.expm1(self.k), 0.0)

    def shaped(self, values: Floats, at_expiry: ArrayLike = 0.0) -> Floats:
        """A kernel's results in the shape of the arguments, with NaN where one was missing."""
        result = np.where(self._is_known, at_expiry, np.nan)
        result[self._is_live] = values
        return result

    def prices(self, time_values: Floats) -> Floats:
        """From time values per unit of discounted forward.

        By parity, a call's and a put's are both the value of the one that is out of the money.
        """
        gain = np.where(self.is_put, self.strike - self.forward, self.forward - self.strike)
        return self.discount * (self.forward * self.shaped(time_values) + np.maximum(gain, 0.0))


def groups(rows: Floats) -> Iterator[tuple[Floats, NDArray[np.intp]]]:
    """Each distinct row, with the positions where it stands."""
    positions = np.lexsort(rows.T)
    starts = np.flatnonzero(np.diff(rows[positions], axis=0).any(axis=1)) + 1
    for members in np.split(positions, starts) if len(positions) else []:
        yield rows[members[0]].copy(), members
