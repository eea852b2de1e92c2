"""`svzoo compare`."""

import argparse
import warnings

import matplotlib

from zoo import comparison, inference, plots
from zoo._files import atomic
from zoo.cli._output import prepare

_FILES = ("comparison.csv", "comparison.png")


def run_compare(arguments: argparse.Namespace) -> bool:
    """Print the table, write it and its plot if asked, and return whether the ranking holds."""
    paths = {str(path): path.expanduser() for path in arguments.fits}
    if len(paths) < max(len(arguments.fits), 2):
        raise ValueError("compare needs two or more different folders, each written by svzoo fit")
    folder = arguments.out and arguments.out.expanduser()
    if folder:
        prepare(folder, _FILES, arguments.force)
    fits = {
        name: inference.load(x / "posterior.nc" if x.is_dir() else x) for name, x in paths.items()
    }
    with warnings.catch_warnings(
        record=True, action="always", category=inference.FitWarning
    ) as said:
        table = comparison.compare(fits, arguments.prior_odds)
    print(
        table.dropna(axis=1, how="all").to_string(float_format="{:.2f}".format, index_names=False)
    )
    for warning in said:
        print(f"- {warning.message}")
    if not folder:
        print("Pass --out DIR to save this table and its plot.")
    else:
        matplotlib.use("agg")
        with atomic(folder / _FILES[0], arguments.force) as temporary:
            # A spreadsheet would run a name that starts like a formula.
            table.rename(lambda name: "'" * (name[0] in "=+-@\t\r") + name).to_csv(temporary)
        with atomic(folder / _FILES[1], arguments.force) as temporary:
            plots.comparison(table).savefig(temporary, format="png", dpi=130)
        print(f"Wrote {', '.join(_FILES)} to {folder}")
    return bool(table["reliable"].all())
