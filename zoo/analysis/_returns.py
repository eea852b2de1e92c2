"""The moments of returns, and forecasts of their variance against what was realised."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg, stats

from zoo.analysis._statistics import newey_west
from zoo.data import DataError, MarketData, whole

# Forecasts of variance against what was realised.


def mincer_zarnowitz(forecast: pd.Series, data: MarketData, horizon: int = 20) -> pd.Series:
    """Regress the variance realised over the next `horizon` steps on a forecast of it.

    Parameters
    ----------
    forecast : Series
        Annual, decimal variances by date, such as squared implied volatilities. Several on one date
        are averaged. NaN, and dates without a full horizon after them, are left out.
    data : MarketData
        Its returns give the realised variance: their sum of squares over the years that they span.

    Returns
    -------
    Series
        `intercept` and `slope`; their Newey-West standard errors, over twice the horizon, since
        the windows overlap; `r_squared`; the number of `dates`; and the `p_value` of an unbiased
        forecast, with intercept 0 and slope 1. It runs low on under 30 horizons of data.

    Examples
    --------
    >>> implied = data.quotes.set_index("date")["implied_vol"]  # doctest: +SKIP
    >>> zoo.analysis.mincer_zarnowitz(implied**2, data, 21)  # doctest: +SKIP
    """
    if not (isinstance(forecast, pd.Series) and isinstance(forecast.index, pd.DatetimeIndex)):
        raise DataError("forecast must be a Series of variances with dates as its index")
    horizon = whole("horizon", horizon, 1)
    realised = (data.returns**2).rolling(horizon).sum() / data.dt.rolling(horizon).sum()
    dates = data.prices.index
    y = realised.reindex(dates).shift(-horizon).to_numpy()
    x = forecast.groupby(level=0).mean().reindex(dates).to_numpy(float)
    used = np.isfinite(x + y)
    if used.sum() < 5 or np.ptp(x[used]) == 0:
        raise DataError(
            f"The regression needs forecasts that vary, on five dates or more with {horizon} "
            f"returns after each. There are {used.sum()} such dates."
        )
    design, y = np.column_stack([np.ones(used.sum()), x[used]]), y[used]
    beta = np.linalg.lstsq(design, y)[0]
    errors, scores = y - design @ beta, np.zeros((len(dates), 2))
    scores[used] = design * errors[:, None]
    bread = np.linalg.inv(design.T @ design)
    covariance, bias = bread @ newey_west(scores, 2 * horizon) @ bread, beta - [0, 1]
    figures = {
        "intercept": beta[0],
        "slope": beta[1],
        "intercept_se": np.sqrt(covariance[0, 0]),
        "slope_se": np.sqrt(covariance[1, 1]),
        "r_squared": 1 - errors.var() / y.var(),
        "dates": used.sum(),
        "p_value": stats.chi2.sf(bias @ np.linalg.pinv(covariance) @ bias, 2),
    }
    return pd.Series(figures, dtype=float)


# Skewness and kurtosis of returns under Heston's model.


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
    # The stationary distribution of v is a gamma.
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
