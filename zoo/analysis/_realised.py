"""Forecasts of variance against what was realised."""

import numpy as np
import pandas as pd
from scipy import stats

from zoo.data import DataError, MarketData, whole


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
    >>> zoo.analysis.mincer_zarnowitz(data.vix**2, data, 21)  # doctest: +SKIP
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
    middle = scores.T @ scores
    for lag in range(1, 2 * horizon):
        cross = scores[lag:].T @ scores[:-lag]
        middle += (1 - lag / (2 * horizon)) * (cross + cross.T)
    bread = np.linalg.inv(design.T @ design)
    covariance, bias = bread @ middle @ bread, beta - [0, 1]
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
