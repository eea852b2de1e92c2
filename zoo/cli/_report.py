"""The files that a command writes, and its reports."""

import base64
import io
import json
from collections.abc import Mapping, Sequence
from pathlib import Path

import jinja2
import matplotlib.pyplot as plt
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from zoo import plots
from zoo._files import writable_folder
from zoo.cli._flags import as_flags
from zoo.results import Diagnosis, Fit, diagnose

# The files that a command writes.


POSTERIOR = "posterior.nc"
FORECAST, PREDICTIONS = ("forecast.csv", "forecast.png"), ("predictions.csv", "predictions.png")


def prepare(folder: Path, files: Sequence[str], force: bool) -> None:
    """Find out before the work whether the results can be written."""
    if not force and (existing := [name for name in files if (folder / name).exists()]):
        raise FileExistsError(f"{folder} already holds {existing[0]}. Pass --force to replace it.")
    if folders := [name for name in files if (folder / name).is_dir()]:
        raise FileExistsError(f"{folder / folders[0]} is a folder, and cannot be replaced.")
    writable_folder(folder)


# The self-contained HTML reports. Every value is escaped, so a user's text stays text.


plt.switch_backend("agg")  # the command draws only into files

_FORMATS = {"ess_bulk": "{:.0f}", "ess_tail": "{:.0f}", "r_hat": "{:.3f}"}


def formatted(table: pd.DataFrame) -> pd.DataFrame:
    """The parameter table as text, with blanks for what does not apply."""
    columns = {
        name: column.map(_FORMATS.get(str(name), "{:.4g}").format, na_action="ignore")
        for name, column in table.items()
    }
    return pd.DataFrame(columns).astype("str").fillna("")


def _embedded(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    plt.close(figure)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def _template(name: str) -> jinja2.Template:
    loader = jinja2.PackageLoader("zoo.cli", ".")
    pages = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    return pages.get_template(name)


def report(idata: xr.DataTree, table: pd.DataFrame, diagnosis: Diagnosis) -> str:
    """The page for a fit."""
    fit, statistics = Fit(idata), idata["sample_stats"]
    figures = {"Volatility": _embedded(plots.volatility(idata))}
    if diagnosis.expected:
        figures["Checks against the data"] = _embedded(plots.checks(idata))
    if fit.dynamics.jumps:
        figures["Jumps"] = _embedded(plots.jumps(idata))
    if len(fit.data.quotes):
        figures["Smiles"] = _embedded(plots.smiles(idata))
        figures["Pricing errors"] = _embedded(plots.pricing_errors(idata))
    return _template("report.html").render(
        fit=fit,
        table=formatted(table),
        diagnosis=diagnosis,
        problems=list(map(as_flags, diagnosis.problems)),
        cautions=list(map(as_flags, diagnosis.cautions)),
        figures=figures,
        seconds=idata["posterior"].attrs["sampling_time"],
        gradients=int(statistics["n_steps"].sum()) if "n_steps" in statistics else 0,
        settings=json.loads(idata.attrs["svzoo_settings"]),
        versions=json.loads(idata.attrs["svzoo_versions"]),
    )


def comparison_report(
    fits: Mapping[str, xr.DataTree], table: pd.DataFrame, doubts: Sequence[str]
) -> str:
    """The page for a table from `zoo.compare`, with the warnings that it gave."""
    cells = table.dropna(axis=1, how="all").astype(object)
    records = {name: Fit(idata) for name, idata in fits.items()}
    return _template("comparison.html").render(
        fits=records,
        data=records[table.index[0]].data,
        diagnoses={name: diagnose(idata) for name, idata in fits.items()},
        table=cells.map(_cell),
        is_reliable=table["reliable"].all(),
        doubts=doubts,
        figure=_embedded(plots.comparison(table)),
    )


def _cell(value: float | bool) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "" if pd.isna(value) else f"{value:.2f}"
