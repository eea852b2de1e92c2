"""Prices under Black's, Heston's and the other affine models, and Heston's density, on tensors."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph import Constant

from custom_ops import AnyHestonValues, AnyReturnLogp, AnyVarianceLogp, CompositeValues, KernelOp
from zoo.backend import Tensor, own_settings
from zoo.ops._arguments import (
    Contracts,
    Options,
    TensorLike,
    as_tensors,
    flattened,
    if_valid,
    signed,
    with_payoff,
)
from zoo.pricing import CO_JUMPS, FACTOR, PRICE_JUMPS, named, require_finite_jumps

type _Part = dict[str, Tensor]


@own_settings
def heston(
    forward: TensorLike,
    strike: TensorLike,
    maturity: TensorLike,
    v: TensorLike,
    kappa: TensorLike,
    theta: TensorLike,
    sigma: TensorLike,
    rho: TensorLike,
    discount: TensorLike = 1.0,
    call: TensorLike = True,
) -> Tensor:
    """`zoo.pricing.heston` on tensors, with analytic derivatives in every real argument.

    The parameters are risk-neutral. A price is NaN if they are invalid, or if the variance is next
    to nothing beside `sigma`.

    Examples
    --------
    >>> price = zoo.ops.heston(100, [90, 110], 0.5, v, kappa, theta, sigma, rho)  # doctest: +SKIP
    """
    law = _tensors(FACTOR, v, kappa, theta, sigma, rho)
    price = _price(AnyHestonValues(), (forward, strike, maturity, discount, call), law)
    return signed(price, "heston", law)


@own_settings
def svj(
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
    discount: TensorLike = 1.0,
    call: TensorLike = True,
    *,
    constant_rate: bool = False,
) -> Tensor:
    """`zoo.pricing.svj` on tensors, in the manner of `heston`.

    Examples
    --------
    >>> price = zoo.ops.svj(100, 90, 0.5, v, 2, 0.04, 0.5, -0.6, 12, mean, sd)  # doctest: +SKIP
    """
    jumps, constant_rate = (intensity, jump_mean, jump_sd), bool(constant_rate)
    law = _tensors(FACTOR + PRICE_JUMPS, v, kappa, theta, sigma, rho, *jumps)
    price = _price(AnyHestonValues(constant_rate), (forward, strike, maturity, discount, call), law)
    return signed(price, "svj", law, constant_rate=constant_rate)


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
    factor = _tensors(FACTOR, v, kappa, theta, sigma, rho)
    jumps = _tensors(CO_JUMPS, intensity, jump_mean, jump_sd, variance_jump, jump_slope)
    size, slope = jumps["variance_jump"], jumps["jump_slope"]
    if isinstance(size, Constant) and isinstance(slope, Constant):
        require_finite_jumps(size.data, slope.data)
    price = _price(CompositeValues(), (forward, strike, maturity, discount, call), factor, jumps)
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
    given = [named("first", first, FACTOR), named("second", second, FACTOR)]
    given += [] if jumps is None else [named("jumps", jumps, PRICE_JUMPS)]
    parts = [_tensors(list(part), *part.values()) for part in given]
    return _price(CompositeValues(), (forward, strike, maturity, discount, call), *parts)


def _tensors(names: Sequence[str], *values: TensorLike) -> _Part:
    return dict(zip(names, as_tensors(**dict(zip(names, values, strict=True))), strict=True))


def _price(op: KernelOp, contracts: Contracts, *parts: _Part) -> Tensor:
    """From the arguments of each factor and of any jumps, in the order of the Op's parameters."""
    parameters = [
        part["kappa"] * x if name == "theta" else x
        for part in parts
        for name, x in part.items()
        if name != "v"
    ]
    options = Options(contracts, [part["v"] for part in parts if "v" in part], parameters)
    v = options.v[0] if op.input_types[2].ndim == 1 else pt.stack(options.v, axis=1)
    values = op(options.k, options.maturity, v, options.parameters, options.order)[0]
    return options.prices(values, *parts)


@own_settings
def average_variance(
    maturity: TensorLike, v: TensorLike, kappa: TensorLike, theta: TensorLike
) -> Tensor:
    """`zoo.pricing.average_variance` on tensors.

    Examples
    --------
    >>> index = pm.math.sqrt(zoo.ops.average_variance(30 / 365, v, kappa, theta))  # doctest: +SKIP
    """
    maturity, v, kappa, theta = as_tensors(maturity=maturity, v=v, kappa=kappa, theta=theta)
    return if_valid(linear_average(maturity, v, kappa, kappa * theta), maturity=maturity, v=v)


def linear_average(maturity: Tensor, v: Tensor, kappa: Tensor, level: Tensor) -> Tensor:
    """The expected average variance under the drift ``level - kappa v``."""
    x = kappa * maturity
    # (x - 1 + exp(-x)) / x^2, by its series where that cancels.
    small = pt.abs(x) < 1e-3
    safe = pt.switch(small, 1.0, x)
    weight = pt.switch(small, 1 / 2 - x / 6 + x**2 / 24, (safe + pt.expm1(-safe)) / safe**2)
    return v + (level * maturity - x * v) * weight


# Black's formula on tensors.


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


# Heston's exact transition density on tensors.


@own_settings
def heston_logpdf(
    log_return: TensorLike,
    v_next: TensorLike,
    v: TensorLike,
    dt: TensorLike,
    mu: TensorLike,
    kappa: TensorLike,
    theta: TensorLike,
    sigma: TensorLike,
    rho: TensorLike,
) -> Tensor:
    """`zoo.pricing.heston_logpdf` on tensors, with analytic derivatives in every argument.

    It is minus infinity where the parameters are invalid, or where the density cannot be computed
    within 1e-6, so that a sampler rejects the point.

    Examples
    --------
    >>> steps = zoo.ops.heston_logpdf(r, v[1:], v[:-1], 1 / 52, mu, *law)  # doctest: +SKIP
    """
    series = as_tensors(log_return=log_return, v_next=v_next, v=v, dt=dt)
    law = as_tensors(mu=mu, kappa=kappa, theta=theta, sigma=sigma, rho=rho)
    (log_return, v_next, v, dt, *rates, rho), shaped = flattened(*series, *law)
    # The density is the same in any unit of time, so a longer step is like faster rates. This
    # stretch is 1, and carries the derivative in dt, which the kernels lack.
    length = disconnected_grad(dt)
    stretch = dt / length
    mu, *of_variance = (stretch * x for x in rates)
    ends = stretch * v_next, stretch * v, length
    variance = AnyVarianceLogp()(*ends, pt.stack(of_variance, axis=1).ravel())[0]
    of_return = pt.stack([mu, *of_variance, rho], axis=1).ravel()
    logp = variance + pt.log(stretch) + AnyReturnLogp()(log_return, *ends, of_return)[0]
    return shaped(pt.switch(pt.isnan(logp), -np.inf, logp))
