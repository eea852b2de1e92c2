"""A table or an option of another type is read if that takes no guess, and otherwise refused."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from zoo import DataError, read_market

CLOSES = pd.Series([100, 101.5, 99.8, 100.4], pd.bdate_range("2024-01-02", periods=4, name="date"))
FRAME = CLOSES.rename("close").reset_index()
QUOTES = pd.DataFrame(
    {"date": CLOSES.index, "days": 30, "strike": 102.0, "type": "call", "price": 1.5}
).assign(forward=CLOSES.to_numpy(), discount=1.0)
VALUES = CLOSES.to_numpy()

LABELLED = {
    "structured array": lambda frame: frame.to_records(index=False),
    "dict of columns": lambda frame: frame.to_dict("list"),
    "list of records": lambda frame: frame.to_dict("records"),
    "Arrow table": pa.table,
    "xarray dataset": lambda frame: frame.set_index("date").to_xarray(),
    "generator of frames": lambda frame: (x for x in (frame[:2], frame[2:])),
}
UNLABELLED = {
    "array": VALUES,
    "matrix": FRAME.to_numpy(),
    "empty array": VALUES[:0],
    "array of no dimension": np.array(0.05),
    "list of numbers": VALUES.tolist(),
    "list of arrays": [VALUES, VALUES],
    "list of pairs": list(CLOSES.items()),
    "index": pd.Index(VALUES),
    "ragged dict": {"date": [1], "close": [1, 2]},
    "bytes": b"date,close",
}


@pytest.mark.parametrize("kind", LABELLED)
def test_a_table_that_names_its_columns_is_read(kind):
    data = read_market(LABELLED[kind](FRAME), LABELLED[kind](QUOTES))
    assert data.prices.to_dict() == CLOSES.to_dict()
    assert data.quotes["forward"].tolist() == VALUES.tolist()


def test_values_by_date_and_collections_of_paths_are_read(tmp_path):
    FRAME[:2].to_csv(tmp_path / "a.csv", index=False)
    FRAME[2:].to_csv(tmp_path / "b.csv", index=False)
    names = [str(x) for x in tmp_path.iterdir()]
    for given in (CLOSES.to_dict(), CLOSES.to_xarray(), tmp_path.glob("*"), np.array(names)):
        assert read_market(given).prices.to_dict() == CLOSES.to_dict()


@pytest.mark.parametrize("table", ["prices", "returns", "quotes", "vix", "rates", "dividends"])
def test_a_table_without_labels_is_refused_with_what_to_pass(table):
    others = {} if table == "returns" else {"prices": CLOSES}
    advice = r"pd\.DataFrame" if table == "quotes" else "a Series with dates"
    for given in UNLABELLED.values():
        with pytest.raises(DataError, match=rf"^{table} must be a path.*Pass .*{advice}"):
            read_market(**others | {table: given})


@pytest.mark.parametrize("array", [VALUES, VALUES.tolist(), CLOSES], ids=lambda x: type(x).__name__)
def test_an_option_takes_one_value(array):
    plain = ["underlying", "dayfirst", "decimal", "encoding", "timezone", "sheet", "american"]
    plain += ["splits", "log_returns", "delta_convention", "atm_convention", "price_column"]
    for name in plain:
        with pytest.raises(DataError, match=f"^{name} must be one value"):
            read_market(CLOSES, QUOTES, **{name: array})
    for name in ("columns", "supply", "units"):
        with pytest.raises(DataError, match=f"^{name} must be a dict"):
            read_market(CLOSES, **{name: array})
    for name, key in {
        "columns": "strike",
        "supply": "rate",
        "units": "vix",
        "sheet": "vix",
    }.items():
        with pytest.raises(DataError, match=rf"^{name}\['{key}'\] must be one value"):
            read_market(CLOSES, QUOTES, **{name: {key: array}})
