"""Black's formula on tensors."""

import numpy as np
import pytensor.tensor as pt

from zoo.backend import Tensor, own_settings
from zoo.ops._arguments import TensorLike, as_tensors, if_valid, signed, with_payoff


@own_settings
def black(
    forward: TensorLike,
    strike: TensorLike,
    maturity: TensorLike,
    vol: TensorLike,
    discount: TensorLike = 1.0,
    call: TensorLike = True,
) -> Tensor:
    """`zoo.pricing.black` on tensors. A negative `vol` gives NaN.

    Examples
    --------
    >>> price = zoo.ops.black(100, [90, 110], 0.5, pm.LogNormal("vol", -1.6, 0.3))  # doctest: +SKIP
    """
    forward, strike, maturity, vol, discount = as_tensors(
        forward=forward, strike=strike, maturity=maturity, vol=vol, discount=discount
    )
    is_certain = pt.eq(vol * maturity, 0)
    deviation = pt.switch(is_certain, 1.0, vol) * pt.sqrt(pt.switch(is_certain, 1.0, maturity))
    value = pt.switch(is_certain, 0.0, black_value(pt.log(strike / forward), deviation))
    price = with_payoff(
        if_valid(value, vol=vol, maturity=maturity), forward, strike, discount, call
    )
    return signed(price, "black", {"vol": vol})


def black_value(k: Tensor, deviation: Tensor) -> Tensor:
    """The out-of-the-money value per unit of discounted forward, at the log of strike over it."""
    is_put = k < 0
    far = pt.switch(is_put, -k, k) / deviation
    high, low = (pt.erfc((far + half * deviation) / np.sqrt(2)) / 2 for half in (-0.5, 0.5))
    return pt.exp(pt.switch(is_put, k, 0.0)) * high - pt.exp(pt.switch(is_put, 0.0, k)) * low
