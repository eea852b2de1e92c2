"""Running a command, and turning a user's mistakes into messages and exit codes."""

import argparse
import io
import shlex
import sys
from collections.abc import Sequence

from zoo._process import collect_rarely, interruptible
from zoo.cli._data import read_data, select_and_show
from zoo.cli._flags import BAD_INPUT, INTERRUPTED, UNCONVERGED, _parser, as_flags, words_of
from zoo.data import Unsettled


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    argv = sys.argv[1:] if argv is None else argv
    arguments = _parser().parse_args(argv)
    collect_rarely()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a file's names may be in any script
    try:
        with interruptible():
            return 0 if _run(arguments) else UNCONVERGED
    except (ValueError, OSError, MemoryError) as error:
        print(f"svzoo: error: {as_flags(str(error) or 'out of memory')}", file=sys.stderr)
        if isinstance(error, Unsettled):
            mended = shlex.join(["svzoo", *argv, *words_of(error.fix)])
            print(f"\n{mended}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("\nsvzoo: interrupted", file=sys.stderr)
        return INTERRUPTED


def _run(arguments: argparse.Namespace) -> bool:
    """Whether the result is reliable. Imports come late, so that bad data do not wait for PyMC."""
    if arguments.command == "check":
        select_and_show(read_data(arguments), arguments)
        return True
    if arguments.command == "fit":
        data = select_and_show(read_data(arguments), arguments)
        from zoo.cli._fit import run_fit

        return run_fit(data, arguments)
    new_data = read_data(arguments) if arguments.command == "predict" else None
    from zoo.cli._from_fits import run_compare, run_forecast, run_predict

    if arguments.command == "compare":
        return run_compare(arguments)
    return run_forecast(arguments) if new_data is None else run_predict(new_data, arguments)
