"""Checks and broadcasting that the functions on tensors share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from zoo.backend import Tensor
from zoo.pricing import checked, payoff_sign

type TensorLike = Tensor | ArrayLike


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
    return [
        x.astype("float64") if isinstance(x, Variable) else pt.constant(checked(**{name: x})[0])
        for name, x in arguments.items()
    ]


def flattened(*tensors: Tensor) -> tuple[list[Tensor], Callable[[Tensor], Tensor]]:
    """The tensors broadcast to vectors, and a function that gives a vector their common shape."""
    arrays = pt.broadcast_arrays(*tensors)
    like = arrays[0]
    return [x.ravel() for x in arrays], lambda x: x if like.ndim == 1 else x.reshape(like.shape)


def with_payoff(
    value: Tensor, forward: Tensor, strike: Tensor, discount: Tensor, call: TensorLike
) -> Tensor:
    """A price, from the out-of-the-money option's value per unit of discounted forward."""
    is_put = pt.eq(call, 0) if isinstance(call, Variable) else pt.constant(payoff_sign(call) < 0)
    # At the money the value is the call's, so that the two kinks there cancel.
    exercised = (pt.log(strike / forward) < 0).astype("float64") - is_put.astype("float64")
    return discount * (forward * value + exercised * (forward - strike))


def signed(price: Tensor, name: str, law: dict[str, Any], **options: Any) -> Tensor:
    """The price, marked with the `PricerCall` that made it."""
    price.tag.pricer_call = PricerCall(name, law, options)
    return price


def pricer_calls(price: Tensor) -> list[PricerCall]:
    """Every call of a pricer that a tensor was computed from."""
    return [x.tag.pricer_call for x in ancestors([price]) if "pricer_call" in vars(x.tag)]
