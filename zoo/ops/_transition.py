"""Heston's exact transition density on tensors."""

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from custom_ops import AnyReturnLogp, AnyVarianceLogp
from zoo.backend import Tensor, own_settings
from zoo.ops._arguments import TensorLike, as_tensors, flattened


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
