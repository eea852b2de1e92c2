"""Reading and selecting the data that the flags name."""

import argparse
from dataclasses import replace

from zoo.cli._flags import FILES, MAPPINGS, READING, SELECTION, as_flags, given, number_or_text
from zoo.data import DataError, MarketData, example, read_market


def shown(data: MarketData) -> str:
    """Its summary, with the notes' advice as flags."""
    return str(replace(data, notes=tuple(map(as_flags, data.notes))))


def read_data(arguments: argparse.Namespace) -> MarketData:
    """Read the files or the example."""
    files = given(arguments, *FILES)
    if (name := files.pop("example", None)) is not None:
        if files:
            raise DataError(
                f"Give either --example or files, not both --example and --{min(files)}."
            )
        return example(name)
    if not files.keys() & {"prices", "returns", "quotes"}:
        raise DataError("Give --prices, --quotes or --example.")
    options = given(arguments, *READING)
    options |= {name: dict(options.get(name, [])) for name in MAPPINGS}
    options["units"] = {name: number_or_text(x) for name, x in options["units"].items()}
    return read_market(**files, **options)


def select_and_show(
    data: MarketData, arguments: argparse.Namespace, like: MarketData | None = None
) -> MarketData:
    """Select by the flags. What they leave open is chosen as it was for the data `like`."""
    selected = data
    try:
        for earlier in (like and like.selections) or [{}]:
            selected = selected.select(**earlier | given(arguments, *SELECTION))
    except DataError:
        print(f"{shown(data)}\n", flush=True)  # what was read helps to choose the filters
        raise
    print(shown(selected), flush=True)
    return selected
