"""The self-contained HTML report."""

import base64
import io
import json
from importlib.resources import files

import jinja2
import matplotlib.pyplot as plt
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from zoo import plots
from zoo.cli._wording import as_flags
from zoo.inference import Diagnosis, Fit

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


def report(idata: xr.DataTree, table: pd.DataFrame, diagnosis: Diagnosis) -> str:
    """The page for a fit. Every value is escaped, so text from a user's file stays text."""
    fit, statistics = Fit(idata), idata["sample_stats"]
    figures = {"Volatility": _embedded(plots.volatility(idata))}
    if diagnosis.expected:
        figures["Checks against the data"] = _embedded(plots.checks(idata))
    if fit.law.jumps:
        figures["Jumps"] = _embedded(plots.jumps(idata))
    if len(fit.data.quotes):
        figures["Smiles"] = _embedded(plots.smiles(idata))
        figures["Pricing errors"] = _embedded(plots.pricing_errors(idata))
    source = files("zoo.cli").joinpath("report.html").read_text("utf-8")
    template = jinja2.Template(source, autoescape=True, undefined=jinja2.StrictUndefined)
    return template.render(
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
