"""Prices with jumps in the variance, or with two factors, on tensors."""

from collections.abc import Sequence

import pytensor.tensor as pt
from pytensor.graph import Constant

from custom_ops import CompositeValues, Grouping
from zoo.backend import Tensor, own_settings
from zoo.ops._arguments import (
    TensorLike,
    as_tensors,
    if_valid,
    law_rows,
    signed,
    with_payoff,
)
from zoo.pricing import FACTOR, PRICE_JUMPS, named, require_finite_jumps

type _Part = dict[str, Tensor]


@own_settings
def svcj(
    forward: TensorLike,
    strike: TensorLike,
    maturity: TensorLike,
    v: TensorLike,
    kappa: TensorLike,
    theta: TensorLike,
    sigma: TensorLike,
    rho: TensorLike,
    intensity: TensorLike,
    jump_mean: TensorLike,
    jump_sd: TensorLike,
    variance_jump: TensorLike,
    jump_slope: TensorLike,
    discount: TensorLike = 1.0,
    call: TensorLike = True,
) -> Tensor:
    """`zoo.pricing.svcj` on tensors, in the manner of `heston`.

    Examples
    --------
    >>> price = zoo.ops.svcj(100, 90, 0.5, v, 2, 0.04, 0.5, -0.6, *jumps)  # doctest: +SKIP
    """
    factor = _tensors(v=v, kappa=kappa, theta=theta, sigma=sigma, rho=rho)
    jumps = _tensors(
        intensity=intensity,
        jump_mean=jump_mean,
        jump_sd=jump_sd,
        variance_jump=variance_jump,
        jump_slope=jump_slope,
    )
    size, slope = jumps["variance_jump"], jumps["jump_slope"]
    if isinstance(size, Constant) and isinstance(slope, Constant):
        require_finite_jumps(size.data, slope.data)
    price = _price(forward, strike, maturity, discount, call, [factor], jumps)
    return signed(price, "svcj", factor | jumps)


@own_settings
def two_factor(
    forward: TensorLike,
    strike: TensorLike,
    maturity: TensorLike,
    first: Sequence[TensorLike],
    second: Sequence[TensorLike],
    discount: TensorLike = 1.0,
    call: TensorLike = True,
    *,
    jumps: Sequence[TensorLike] | None = None,
) -> Tensor:
    """`zoo.pricing.two_factor` on tensors, in the manner of `heston`.

    Examples
    --------
    >>> fast, slow = (v1, 8, 0.02, 0.8, -0.8), (v2, 0.5, 0.03, 0.2, -0.3)  # doctest: +SKIP
    >>> price = zoo.ops.two_factor(100, 90, 0.5, fast, slow)  # doctest: +SKIP
    """
    factors = [
        _tensors(**named("first", first, FACTOR)),
        _tensors(**named("second", second, FACTOR)),
    ]
    price_jumps = {} if jumps is None else _tensors(**named("jumps", jumps, PRICE_JUMPS))
    return _price(forward, strike, maturity, discount, call, factors, price_jumps)


def _tensors(**arguments: TensorLike) -> _Part:
    return dict(zip(arguments, as_tensors(**arguments), strict=True))


def _price(
    forward: TensorLike,
    strike: TensorLike,
    maturity: TensorLike,
    discount: TensorLike,
    call: TensorLike,
    factors: list[_Part],
    jumps: _Part,
) -> Tensor:
    forward, strike, maturity, discount = as_tensors(
        forward=forward, strike=strike, maturity=maturity, discount=discount
    )
    columns = []
    for factor in factors:
        kappa = factor["kappa"]
        columns += [kappa, kappa * factor["theta"], factor["sigma"], factor["rho"]]
    columns += jumps.values()
    has_expired = pt.eq(maturity, 0)
    quotes = [pt.log(strike / forward), pt.switch(has_expired, 1.0, maturity)]
    quotes += [factor["v"] for factor in factors]
    (k, tau, *variances), laws, key, shaped = law_rows(quotes, columns)
    order = Grouping()(key, variances[0])
    value = CompositeValues()(k, tau, pt.stack(variances, axis=1), laws, order)[0]
    value = pt.switch(has_expired, 0.0, shaped(value))
    for part in (*factors, jumps):
        value = if_valid(value, **part)
    return with_payoff(value, forward, strike, discount, call)
