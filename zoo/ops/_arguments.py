"""Checks and broadcasting that the functions on tensors share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import ancestors

from zoo.backend import Tensor
from zoo.pricing import checked, in_domain, payoff_sign

type TensorLike = Tensor | ArrayLike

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
    return pt.constant(checked(**{name: value})[0])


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


def law_rows(
    quotes: list[Tensor], columns: list[Tensor]
) -> tuple[list[Tensor], Tensor, Tensor, Callable[[Tensor], Tensor]]:
    """Like `flattened`, with the law's `columns` in one row, or in a row for each quote.

    The second of `quotes` is the maturity. The third result is a key that sorts by it and the law.
    """
    if not any(x.ndim for x in columns):
        vectors, shaped = flattened(*quotes)
        return vectors, pt.stack(columns)[None], vectors[1], shaped
    vectors, shaped = flattened(*quotes, *columns)
    rows = pt.stack(vectors[len(quotes) :], axis=1)
    key = vectors[1] + (rows * _MIXING[: len(columns)]).sum(axis=1)
    return vectors[: len(quotes)], rows, key, shaped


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
