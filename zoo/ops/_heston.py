"""Heston's prices, with or without jumps, and the expected variance, on tensors."""

import pytensor.tensor as pt

from custom_ops import AnyHestonValues, Grouping
from zoo.backend import Tensor, own_settings
from zoo.ops._arguments import TensorLike, as_tensors, if_valid, law_rows, signed, with_payoff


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
    law = {"v": v, "kappa": kappa, "theta": theta, "sigma": sigma, "rho": rho}
    return _price("heston", forward, strike, maturity, discount, call, law)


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
    law = {"v": v, "kappa": kappa, "theta": theta, "sigma": sigma, "rho": rho}
    law |= {"intensity": intensity, "jump_mean": jump_mean, "jump_sd": jump_sd}
    options = {"constant_rate": bool(constant_rate)}
    return _price("svj", forward, strike, maturity, discount, call, law, **options)


def _price(
    name: str,
    forward: TensorLike,
    strike: TensorLike,
    maturity: TensorLike,
    discount: TensorLike,
    call: TensorLike,
    given: dict[str, TensorLike],
    **options: bool,
) -> Tensor:
    forward, strike, maturity, discount = as_tensors(
        forward=forward, strike=strike, maturity=maturity, discount=discount
    )
    law = dict(zip(given, as_tensors(**given), strict=True))
    columns = [law["kappa"] * x if key == "theta" else x for key, x in law.items() if key != "v"]
    has_expired = pt.eq(maturity, 0)
    quotes = [pt.log(strike / forward), pt.switch(has_expired, 1.0, maturity), law["v"]]
    (k, tau, v), rows, key, shaped = law_rows(quotes, columns)
    value = AnyHestonValues(**options)(k, tau, v, rows, Grouping()(key, v))[0]
    value = if_valid(pt.switch(has_expired, 0.0, shaped(value)), **law)
    price = with_payoff(value, forward, strike, discount, call)
    return signed(price, name, law, **options)


@own_settings
def average_variance(
    maturity: TensorLike, v: TensorLike, kappa: TensorLike, theta: TensorLike
) -> Tensor:
    """`zoo.pricing.average_variance` on tensors.

    Examples
    --------
    >>> vix = pm.math.sqrt(zoo.ops.average_variance(30 / 365, v, kappa, theta))  # doctest: +SKIP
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
