"""The pricers' front end: from arguments that broadcast to a kernel's vectors, and back."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from zoo.pricing._arguments import Floats, checked_array, payoff_sign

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
