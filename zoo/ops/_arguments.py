"""Checks and broadcasting that the functions on tensors share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import ancestors

from custom_ops import Grouping
from zoo.backend import Tensor
from zoo.pricing import checked_array, in_domain, payoff_sign

type TensorLike = Tensor | ArrayLike
type Contracts = tuple[TensorLike, TensorLike, TensorLike, TensorLike, TensorLike]
"""The forward, strike, maturity, discount and call, as a pricer was given them."""

_MIXING = np.sqrt([2.0, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31])  # unlike rows get unlike sums


@dataclass(frozen=True)
class PricerCall:
    """What a price was computed from, so that a fit can price other options in the same way."""

    name: str
    law: dict[str, Any]
    """The tensors, and functions of the variance, that describe the model and not the contract."""
    options: dict[str, Any]
    """Plain values."""


def as_tensors(**arguments: TensorLike) -> list[Tensor]:
    """In double precision. Plain numbers are checked as they are in `zoo.pricing`."""
    return [_as_tensor(name, x) for name, x in arguments.items()]


def _as_tensor(name: str, value: Any) -> Tensor:
    if isinstance(value, list | tuple) and any(isinstance(x, Variable) for x in value):
        value = pt.stack(value)
    if isinstance(value, Variable):
        return value.astype("float64")
    return pt.constant(checked_array(name, value))


def if_valid(result: Tensor, **arguments: Tensor) -> Tensor:
    """The result, or NaN where a tensor lies outside the domain that its name implies."""
    conditions = [
        in_domain(name, x) for name, x in arguments.items() if not isinstance(x, Constant)
    ]
    conditions = [x for x in conditions if x is not True]
    return pt.switch(reduce(pt.and_, conditions), result, np.nan) if conditions else result


def flattened(*tensors: Tensor) -> tuple[list[Tensor], Callable[[Tensor], Tensor]]:
    """The tensors broadcast to vectors, and a function that gives a vector their common shape."""
    arrays = pt.broadcast_arrays(*tensors)
    like = arrays[0]

    def shaped(vector: Tensor) -> Tensor:
        array = vector if like.ndim == 1 else vector.reshape(like.shape)
        # PyTensor broadcasts only the axes that it knows beforehand to have a length of 1.
        single = [axis for axis, is_single in enumerate(like.broadcastable) if is_single]
        return pt.specify_broadcastable(array, *single)

    return [x.ravel() for x in arrays], shaped


class Options:
    """Options as the vectors that a pricer's Op takes. See the class of this name on arrays.

    An expired option gets the `spare_maturity`, so that it spoils no gradient.
    """

    def __init__(
        self,
        contracts: Contracts,
        variances: Sequence[Tensor],
        parameters: Sequence[Tensor] = (),
        spare_maturity: float = 1.0,
    ) -> None:
        forward, strike, maturity, discount, call = contracts
        forward, strike, maturity, discount = as_tensors(
            forward=forward, strike=strike, maturity=maturity, discount=discount
        )
        self._terms, self._has_expired = (forward, strike, discount, call), pt.eq(maturity, 0)
        quotes = pt.log(strike / forward), pt.switch(self._has_expired, spare_maturity, maturity)
        by_option = parameters if any(x.ndim for x in parameters) else ()
        (self.k, self.maturity, *others), self._shaped = flattened(*quotes, *variances, *by_option)
        self.v, key = others[: len(variances)], self.maturity
        if by_option:
            self.parameters = pt.stack(others[len(variances) :], axis=1)
            key = key + (self.parameters * _MIXING[: len(parameters)]).sum(axis=1)
        elif parameters:
            self.parameters = pt.stack(list(parameters))[None]
        self.order = Grouping()(key, self.v[0])

    def prices(self, time_values: Tensor, *arguments: dict[str, Tensor]) -> Tensor:
        """From an Op's values. They are NaN where any of these named arguments is invalid."""
        value = pt.switch(self._has_expired, 0.0, self._shaped(time_values))
        for each in arguments:
            value = if_valid(value, **each)
        return with_payoff(value, *self._terms)


def with_payoff(
    value: Tensor, forward: Tensor, strike: Tensor, discount: Tensor, call: TensorLike
) -> Tensor:
    """A price, from the out-of-the-money option's value per unit of discounted forward."""
    is_put = pt.eq(call, 0) if isinstance(call, Variable) else pt.constant(payoff_sign(call) < 0)
    # At the money the value is the call's, so that the two kinks there cancel.
    exercised = (pt.log(strike / forward) < 0).astype("float64") - is_put.astype("float64")
    price = discount * (forward * value + exercised * (forward - strike))
    return if_valid(price, forward=forward, strike=strike, discount=discount)


def signed(price: Tensor, name: str, law: dict[str, Any], **options: Any) -> Tensor:
    """The price, marked with the `PricerCall` that made it."""
    price.tag.pricer_call = PricerCall(name, law, options)
    return price


def pricer_calls(price: Tensor) -> list[PricerCall]:
    """Every call of a pricer that a tensor was computed from."""
    return [x.tag.pricer_call for x in ancestors([price]) if "pricer_call" in vars(x.tag)]
