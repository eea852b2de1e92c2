"""Heston's exact transition: the joint density of the return and the next variance, and draws."""

import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from zoo.pricing._arguments import Floats, checked


class Step(NamedTuple):
    """The log return over a step, and the variance at its end."""

    log_return: Floats
    v_next: Floats


def heston_logpdf(
    log_return: ArrayLike,
    v_next: ArrayLike,
    v: ArrayLike,
    dt: ArrayLike,
    mu: ArrayLike,
    kappa: ArrayLike,
    theta: ArrayLike,
    sigma: ArrayLike,
    rho: ArrayLike,
) -> Floats:
    """The log of Heston's joint density of the log return and the next variance, within 1e-6.

    This is equation 39 of Lamoureux and Paseka (2009). All arguments broadcast. Where rounding
    would spoil the result (`sigma` below about 1e-4, say) it is NaN, with a warning.

    Parameters
    ----------
    log_return : array_like
        The change in the log price over the step, as a decimal.
    v_next, v : array_like
        The variance after and before it, annual and decimal. A negative `v_next` gives ``-inf``.
    dt : array_like
        The length of the step in years.
    mu : array_like
        The annual drift of the price, so that its log drifts at ``mu - v / 2``.
    kappa, theta, sigma, rho : array_like
        Parameters of ``dv = kappa (theta - v) dt + sigma sqrt(v) dW``, all positive, and the
        correlation of W with the price, strictly between -1 and 1. Feller's condition may fail.

    Examples
    --------
    >>> heston_logpdf(-0.04717, [0.049377, -0.01], 0.029, 7 / 365, 0.08, 2.9, 0.029, 0.4, -0.5)
    array([3.89512912,       -inf])
    """
    # Imported here so that reading data, which needs only Black's formula, does not load numba.
    from custom_ops.kernels.densities import return_logp, variance_logp

    arrays = np.broadcast_arrays(
        *checked(log_return=log_return, v_next=v_next), *_model(v, dt, mu, kappa, theta, sigma, rho)
    )
    rows = np.reshape(arrays, (9, arrays[0].size))
    if (np.abs(rows[8]) == 1).any():
        raise ValueError("rho must be strictly between -1 and 1 for the density")
    variance = variance_logp(*rows[1:4], rows[5:8].T.flatten())[0]
    logp = variance + return_logp(*rows[:4], rows[4:].T.flatten())[0]
    known = ~np.isnan(rows).any(axis=0)
    logp[known & ((rows[1] < 0) | (variance == -np.inf))] = -np.inf
    if (failed := known & np.isnan(logp)).any():
        message = (
            f"{failed.sum()} of {failed.size} Heston log densities are NaN, as they cannot be "
            "computed within 1e-6: sigma or dt is too small, rho is too near -1 or 1, or the "
            "point is too far in the tail."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return logp.reshape(arrays[0].shape)[()]


def heston_step(
    v: ArrayLike,
    dt: ArrayLike,
    mu: ArrayLike,
    kappa: ArrayLike,
    theta: ArrayLike,
    sigma: ArrayLike,
    rho: ArrayLike,
    *,
    size: int | tuple[int, ...] | None = None,
    random_seed: int | np.random.Generator | None = None,
) -> Step:
    """Draw the log return and the next variance over a step of any length, without discretising.

    The variance is exact. The return uses Glasserman and Kim's gamma expansion of the integrated
    variance, with a remainder that has the right mean and variance.

    Parameters
    ----------
    v, dt, mu, kappa, theta, sigma, rho : array_like
        As in `heston_logpdf`, though `rho` may be -1 or 1. They broadcast.
    size : int or tuple of int, optional
        The shape of the draws, which are independent. By default, that of the arguments.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same draws.

    Examples
    --------
    >>> step = heston_step(0.04, 1 / 12, 0.08, 3, 0.04, 0.5, -0.7, size=100_000, random_seed=1)
    >>> print(f"{step.v_next.mean():.3f} {step.log_return.std():.2f}")
    0.040 0.06
    """
    from custom_ops.kernels.paths import draw_steps

    arrays = _model(v, dt, mu, kappa, theta, sigma, rho)
    if size is not None:
        try:
            arrays = tuple(np.broadcast_to(array, size) for array in arrays)
        except ValueError:
            message = f"arguments of shape {arrays[0].shape} do not broadcast to size {size}"
            raise ValueError(message) from None
    rows = np.reshape(arrays, (7, arrays[0].size))
    seed = np.random.default_rng(random_seed).integers(2**63)
    draws = draw_steps(seed, rows[0], rows[1], rows[2:].T.copy())
    if (np.isnan(draws[0]) & ~np.isnan(rows).any(axis=0)).any():
        message = "Some Heston draws are NaN: kappa * dt is too large or sigma too small."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return Step(*(draw.reshape(arrays[0].shape)[()] for draw in draws))


def _model(*arguments: ArrayLike) -> tuple[Floats, ...]:
    """Check and broadcast the arguments that the density and the sampler share."""
    names = ("v", "dt", "mu", "kappa", "theta", "sigma", "rho")
    given = dict(zip(names, arguments, strict=True))
    for name in ("dt", "kappa", "theta", "sigma"):
        array = np.asarray(given[name], dtype=float)
        if (array <= 0).any():
            raise ValueError(f"{name} must be positive, but it holds {array[array <= 0][0]}")
    return checked(**given)
