"""`svzoo compare`."""

import argparse

from zoo import comparison, plots
from zoo._files import atomic
from zoo.cli._output import load_fit, prepare, printed_warnings, write_table_and_plot
from zoo.cli._report import comparison_report

_FILES = ("comparison.csv", "comparison.png", "comparison.html")


def run_compare(arguments: argparse.Namespace) -> bool:
    """Print the table, write the three files if asked, and return whether the ranking holds."""
    paths = {str(path): path.expanduser() for path in arguments.fits}
    if len(paths) < max(len(arguments.fits), 2):
        raise ValueError("compare needs two or more different folders, each written by svzoo fit")
    folder = arguments.out and arguments.out.expanduser()
    if folder:
        prepare(folder, _FILES, arguments.force)
    fits = {name: load_fit(path) for name, path in paths.items()}
    with printed_warnings() as doubts:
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
        write_table_and_plot(folder, _FILES, as_text, plots.comparison(table), arguments.force)
    return bool(table["reliable"].all())
