"""`svzoo forecast` and `svzoo predict`, which go on from a saved fit."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from zoo import analysis, forecasting, inference, plots
from zoo.cli._data import select_and_show
from zoo.cli._output import (
    FORECAST,
    PREDICTIONS,
    load_fit,
    prepare,
    printed_warnings,
    write_table_and_plot,
)
from zoo.data import MarketData

_STEPS_SHOWN = (1, 5, 10, 21, 63, 126, 252)
_DAY_EDGES, _TERMS = (-1, 30, 60, np.inf), ("to 30 days", "31-60 days", "over 60 days")


def run_forecast(arguments: argparse.Namespace) -> bool:
    """Print and write the forecast, and return whether its fit converged."""
    idata, folder = _opened(arguments, FORECAST)
    with printed_warnings():
        ahead = forecasting.forecast(idata, arguments.horizon, random_seed=arguments.seed)
        print(_in_brief(ahead.table).to_string(float_format="{:.1%}".format))
        print("The volatility is the root of the expected annual variance, with any jumps. Beside")
        print("it stand its median and 90% interval. Losses are of a long position.")
    write_table_and_plot(folder, FORECAST, ahead.table, plots.forecast(ahead), arguments.force)
    return _has_converged(idata)


def run_predict(data: MarketData, arguments: argparse.Namespace) -> bool:
    """Print the scores, write each quote's prediction, and return whether the fit converged."""
    idata, folder = _opened(arguments, PREDICTIONS)
    data = select_and_show(data, arguments, like=inference.Fit(idata).data)
    with printed_warnings():
        options = {"forwards": arguments.forwards, "random_seed": arguments.seed}
        table = forecasting.predict(idata, data, **options)
        print(f"\n{_scores(table).to_string(float_format='{:.2f}'.format)}")
        print("Errors are quotes less their predictions, in volatility points.")
    figure = plots.predictions(table)
    write_table_and_plot(folder, PREDICTIONS, table.set_index("date"), figure, arguments.force)
    return _has_converged(idata)


def _opened(arguments: argparse.Namespace, files: tuple[str, ...]) -> tuple[xr.DataTree, Path]:
    """The fit, and the folder to write to, which is its own unless the user names another."""
    path = arguments.fit.expanduser()
    idata = load_fit(path)
    folder = arguments.out.expanduser() if arguments.out else path if path.is_dir() else path.parent
    prepare(folder, files, arguments.force)
    return idata, folder


def _has_converged(idata: xr.DataTree) -> bool:
    if not (converged := inference.diagnose(idata).converged):
        print("The fit has NOT converged, so do not rely on these numbers.")
    return converged


def _in_brief(table: pd.DataFrame) -> pd.DataFrame:
    steps = [step for step in _STEPS_SHOWN if step < len(table)] + [len(table)]
    rows = table.iloc[np.array(steps) - 1]
    columns = {
        "volatility": np.sqrt(rows["total_variance"]),
        "median": np.sqrt(rows["total_variance_median"]),
        "lower": np.sqrt(rows["total_variance_lower"]),
        "upper": np.sqrt(rows["total_variance_upper"]),
        "95% at risk": rows["value_at_risk95"],
        "99% at risk": rows["value_at_risk99"],
        "99% shortfall": rows["expected_shortfall99"],
    }
    return pd.DataFrame({"steps": steps} | columns, rows.index.rename(None))


def _scores(table: pd.DataFrame) -> pd.DataFrame:
    days = (table["expiry"] - table["date"]).dt.days
    parts = dict(list(table.groupby(pd.cut(days, _DAY_EDGES, labels=_TERMS), observed=True)))
    rows = {}
    for name, part in (parts | {"all": table}).items():
        errors, covered = 100 * analysis.prediction_errors(part), analysis.coverage(part)
        rows[name] = {
            "quotes": len(part),
            "mean error": errors.mean(),
            "RMSE": np.sqrt((errors**2).mean()),
            "50% covers": covered["predictive 50%"],
            "95% covers": covered["predictive 95%"],
        }
    return pd.DataFrame.from_dict(rows, orient="index")
