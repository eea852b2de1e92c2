"""`svzoo forecast`, `predict` and `compare`, which go on from saved fits."""

import argparse
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from zoo import analysis, comparison, forecasting, plots
from zoo._files import atomic
from zoo.cli._data import select_and_show
from zoo.cli._flags import as_flags
from zoo.cli._report import FORECAST, POSTERIOR, PREDICTIONS, comparison_report, prepare
from zoo.data import MarketData
from zoo.results import Fit, FitWarning, diagnose, load


def _load_fit(path: Path) -> xr.DataTree:
    """From a folder that `svzoo fit` wrote, or from its file."""
    return load(path / POSTERIOR if path.is_dir() else path)


@contextmanager
def _printed_warnings() -> Iterator[list[str]]:
    """Print the block's warnings after its own output. The list then holds them."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True, action="always", category=FitWarning) as caught:
        yield messages
    messages += [as_flags(str(warning.message)) for warning in caught]
    for message in messages:
        print(f"- {message}")


def _write_table_and_plot(
    folder: Path, files: Sequence[str], table: pd.DataFrame, figure: Figure, force: bool
) -> None:
    """To the first two of the files."""
    with atomic(folder / files[0], force) as temporary:
        table.to_csv(temporary)
    with atomic(folder / files[1], force) as temporary:
        figure.savefig(temporary, format="png", dpi=130)
    print(f"Wrote {', '.join(files)} to {folder}")


# `svzoo forecast` and `svzoo predict`, which go on from a saved fit.


_STEPS_SHOWN = (1, 5, 10, 21, 63, 126, 252)
_DAY_EDGES, _TERMS = (-1, 30, 60, np.inf), ("to 30 days", "31-60 days", "over 60 days")


def run_forecast(arguments: argparse.Namespace) -> bool:
    """Print and write the forecast, and return whether its fit converged."""
    idata, folder = _opened(arguments, FORECAST)
    with _printed_warnings():
        ahead = forecasting.forecast(idata, arguments.horizon, random_seed=arguments.seed)
        print(_in_brief(ahead.table).to_string(float_format="{:.1%}".format))
        print("The volatility is the root of the expected annual variance, with any jumps. Beside")
        print("it stand its median and 90% interval. Losses are of a long position.")
    _write_table_and_plot(folder, FORECAST, ahead.table, plots.forecast(ahead), arguments.force)
    return _has_converged(idata)


def run_predict(data: MarketData, arguments: argparse.Namespace) -> bool:
    """Print the scores, write each quote's prediction, and return whether the fit converged."""
    idata, folder = _opened(arguments, PREDICTIONS)
    data = select_and_show(data, arguments, like=Fit(idata).data)
    with _printed_warnings():
        options = {"forwards": arguments.forwards, "random_seed": arguments.seed}
        table = forecasting.predict(idata, data, **options)
        print(f"\n{_scores(table).to_string(float_format='{:.2f}'.format)}")
        print("Errors are quotes less their predictions, in volatility points.")
    figure = plots.predictions(table)
    _write_table_and_plot(folder, PREDICTIONS, table.set_index("date"), figure, arguments.force)
    return _has_converged(idata)


def _opened(arguments: argparse.Namespace, files: tuple[str, ...]) -> tuple[xr.DataTree, Path]:
    """The fit, and the folder to write to, which is its own unless the user names another."""
    idata = _load_fit(path := arguments.fit)
    folder = arguments.out or (path if path.is_dir() else path.parent)
    prepare(folder, files, arguments.force)
    return idata, folder


def _has_converged(idata: xr.DataTree) -> bool:
    if not (converged := diagnose(idata).converged):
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


# `svzoo compare`.


_FILES = ("comparison.csv", "comparison.png", "comparison.html")


def run_compare(arguments: argparse.Namespace) -> bool:
    """Print the table, write the three files if asked, and return whether the ranking holds."""
    paths = {str(path): path for path in arguments.fits}
    if len(paths) < max(len(arguments.fits), 2):
        raise ValueError("compare needs two or more different folders, each written by svzoo fit")
    if folder := arguments.out:
        prepare(folder, _FILES, arguments.force)
    fits = {name: _load_fit(path) for name, path in paths.items()}
    with _printed_warnings() as doubts:
        table = comparison.compare(fits, arguments.prior_odds)
        shown = table.dropna(axis=1, how="all")
        print(shown.to_string(float_format="{:.2f}".format, index_names=False))
    if not folder:
        print("Pass --out DIR to save this table, with a plot and a report.")
    else:
        with atomic(folder / _FILES[2], arguments.force) as temporary:
            temporary.write_text(comparison_report(fits, table, doubts), encoding="utf-8")
        # A spreadsheet would run a name that starts like a formula.
        as_text = table.rename(lambda name: "'" * (name[0] in "=+-@\t\r") + name)
        _write_table_and_plot(folder, _FILES, as_text, plots.comparison(table), arguments.force)
    return bool(table["reliable"].all())
