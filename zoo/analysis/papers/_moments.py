"""Skewness and kurtosis of returns under Heston's model."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

_POWERS = [(i, j) for i in range(5) for j in range(5 - i)]


class Moments(NamedTuple):
    """Of a log return. A normal one has a kurtosis of 3."""

    variance: np.ndarray
    skewness: np.ndarray
    kurtosis: np.ndarray


def return_moments(
    horizon: ArrayLike,
    kappa: ArrayLike,
    theta: ArrayLike,
    sigma: ArrayLike,
    rho: ArrayLike,
    v: ArrayLike | None = None,
    *,
    ito: bool = True,
) -> Moments:
    """The exact variance, skewness and kurtosis of Heston's log return. All arguments broadcast.

    Parameters
    ----------
    horizon : array_like
        In years.
    kappa, theta, sigma, rho : array_like
        Annual and decimal.
    v : array_like, optional
        The variance at the start. Without it the moments are unconditional.
    ito : bool
        Whether the log price drifts by ``-v/2``, as it does in `zoo.heston`. The formulas of Das
        and Sundaram that Yang (2004) prints leave that out.

    Examples
    --------
    >>> zoo.analysis.return_moments(21 / 252, 4, 0.04, 0.5, -0.6).skewness  # doctest: +SKIP
    """
    given = horizon, kappa, theta, sigma, rho, theta if v is None else v
    tau, kappa, theta, sigma, rho, start = np.broadcast_arrays(
        *(np.asarray(x, float) for x in given)
    )
    if np.any([tau <= 0, kappa <= 0, theta <= 0, sigma < 0, abs(rho) > 1, start < 0]):
        raise ValueError(
            "horizon, kappa and theta must be positive, sigma and v not negative, and rho within "
            "-1 and 1"
        )
    # The generator maps polynomials in the return x and v to polynomials of no higher degree.
    generator = np.zeros((*tau.shape, len(_POWERS), len(_POWERS)))
    for row, (i, j) in enumerate(_POWERS):
        terms = {
            (i - 2, j + 1): i * (i - 1) / 2,
            (i - 1, j + 1): -i / 2 * ito,
            (i - 1, j): i * j * rho * sigma,
            (i, j - 1): j * kappa * theta + j * (j - 1) * sigma**2 / 2,
            (i, j): -j * kappa,
        }
        for power in terms.keys() & set(_POWERS):
            generator[..., row, _POWERS.index(power)] = terms[power] * tau
    # The stationary law of v is a gamma.
    scale = sigma**2 / (2 * kappa) * (v is None)
    powers = np.cumprod([np.ones_like(tau), *(start + j * scale for j in range(4))], axis=0)
    known = np.isfinite(generator).all(axis=(-1, -2))
    flow = np.full_like(generator, np.nan)
    flow[known] = linalg.expm(generator[known])
    expected = np.einsum("...kj,j...->k...", flow[..., :5], powers)
    m1, m2, m3, m4 = (expected[_POWERS.index((i, 0))] for i in range(1, 5))
    variance = m2 - m1**2
    third, fourth = m3 - 3 * m1 * m2 + 2 * m1**3, m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
    return Moments(variance, third / variance**1.5, fourth / variance**2)
