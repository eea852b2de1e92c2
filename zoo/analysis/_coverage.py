"""How far quotes lie from their predictions, and how often inside the intervals."""

import pandas as pd

COVERAGE_LEVELS = (50, 95)
"""Of the intervals in a table of predictions, in percent."""


def coverage(prediction: pd.DataFrame) -> pd.Series:
    """The shares of quotes inside their 50% and 95% fit and predictive intervals.

    This is Table 3 of Forbes et al., for a table from `zoo.predict` or `zoo.average`. Only the
    predictive shares should be near their levels, since the fit intervals leave out the errors.

    Examples
    --------
    >>> zoo.analysis.coverage(zoo.predict(idata, new_data))["predictive 95%"]  # doctest: +SKIP
    """
    if not isinstance(prediction, pd.DataFrame) or "fit_lower50" not in prediction:
        raise ValueError("coverage needs a table from zoo.predict or zoo.average")
    shares = {
        f"{kind} {level}%": prediction["price"]
        .between(prediction[f"{prefix}lower{level}"], prediction[f"{prefix}upper{level}"])
        .mean()
        for kind, prefix in {"fit": "fit_", "predictive": ""}.items()
        for level in COVERAGE_LEVELS
    }
    return pd.Series(shares, name="coverage")


def prediction_errors(prediction: pd.DataFrame) -> pd.Series:
    """Each quote's implied volatility less its predicted median."""
    return (prediction["implied_vol"] - prediction["vol_median"]).rename("error")
