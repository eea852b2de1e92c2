"""One-step-ahead log scores on the TAIEX in 2019, beside GARCH models from `arch`."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from arch import arch_model

import zoo
from benchmarks.common import market_file

WINDOW, STEP = 245, 61


def garch(returns: pd.Series, like: pd.DataFrame, **options: object) -> pd.DataFrame:
    """The scores of a GARCH(1, 1) on the windows of a table from `zoo.rolling`."""
    parts = []
    for end, rows in like.groupby("fitted_to"):
        percent = 100 * returns.loc[: rows.index[-1]].iloc[-WINDOW - len(rows) :]
        model = arch_model(percent, **options)
        found = model.fit(last_obs=WINDOW, disp="off")
        # Row t of a forecast is for the date after t.
        variance = found.forecast(start=end).variance["h.1"].to_numpy()[:-1]
        shape = found.params[model.distribution.parameter_names()].to_numpy()
        residuals = (percent.iloc[WINDOW:] - found.params["mu"]).to_numpy()
        score = model.distribution.loglikelihood(shape, residuals, variance, individual=True)
        parts.append(rows[["return"]].assign(return_score=score + np.log(100)))
    return pd.concat(parts)


def main() -> None:
    if not (path := market_file("txo_2018_2019.csv.gz")):
        print("This needs SVZOO_MARKET_DATA.")
        return
    warnings.simplefilter("ignore", zoo.FitWarning)
    data, tables = zoo.read_market(quotes=path).select(), {}
    for name, model in {"Heston": zoo.heston, "SVJ": zoo.svj, "Log-linear": zoo.loglinear}.items():
        build = partial(model, errors="vega")
        tables[name] = zoo.rolling(build, data, WINDOW, STEP, None, 1, start="2019")
    tables["GARCH"] = garch(data.returns, tables["Heston"])
    tables["GJR-GARCH, Student-t"] = garch(data.returns, tables["Heston"], o=1, dist="t")
    print(zoo.compare_forecasts(tables).round(3).to_string())
