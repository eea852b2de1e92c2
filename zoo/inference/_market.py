"""`MarketData` as an xarray Dataset and back, so that a fit carries its data."""

import json
from dataclasses import replace

import pandas as pd
import xarray as xr

from zoo.data import MarketData

_TABLES = {"quotes": "quote", "dropped": "left_out", "rates": "rate", "unselected": "chain"}


def to_dataset(data: MarketData) -> xr.Dataset:
    """Encode with numbers, dates and JSON alone."""
    data = replace(data, unselected=data.unselected_forwards)
    dataset = xr.Dataset(
        {"prices": ("date", data.prices.to_numpy()), "vix": ("vix_date", data.vix.to_numpy())},
        coords={"date": data.prices.index.to_numpy(), "vix_date": data.vix.index.to_numpy()},
    )
    dataset["dividends"] = xr.DataArray(
        data.dividends.to_numpy(), {"ex_date": data.dividends.index.to_numpy()}
    )
    for table, dim in _TABLES.items():
        for name, column in getattr(data, table).items():
            attrs = {"pandas_type": str(column.dtype)}
            if column.dtype.kind == "O":
                values, labels = pd.factorize(column.astype("str"))
                attrs |= {"pandas_type": "str", "labels": json.dumps(list(labels))}
            else:
                values = column.to_numpy(float if column.dtype == "Int64" else None)
            dataset[f"{table}_{name}"] = xr.Variable(dim, values, attrs)
    numbers = {}
    for name, value in data.truth.items():
        if isinstance(value, pd.Series):
            dataset[f"truth_{name}"] = ("date", value.reindex(data.prices.index).to_numpy())
        else:
            numbers[name] = float(value)
    about = {"name": data.name, "notes": data.notes, "simulated": data.simulated, "truth": numbers}
    return dataset.assign_attrs(about=json.dumps(about | {"selections": data.selections}))


def from_dataset(dataset: xr.Dataset) -> MarketData:
    """The inverse of `to_dataset`."""

    def members(prefix: str) -> dict[str, xr.DataArray]:
        names = [str(name) for name in dataset.data_vars if str(name).startswith(prefix + "_")]
        return {name.removeprefix(prefix + "_"): dataset[name] for name in names}

    def column(array: xr.DataArray) -> pd.Series:
        values = array.to_numpy()
        if "labels" in array.attrs:
            # A missing value has the code -1.
            labels = pd.array([*json.loads(array.attrs["labels"]), None], dtype="str")
            return pd.Series(labels.take(values))
        return pd.Series(values).astype(array.attrs["pandas_type"])

    def series(array: xr.DataArray, name: str) -> pd.Series:
        dates = pd.DatetimeIndex(array[array.dims[0]].to_numpy(), name="date").as_unit("ns")
        return pd.Series(array.to_numpy(), dates, name=name)

    about = json.loads(dataset.attrs["about"])
    # Format 1 has no rates, unselected quotes or selections.
    tables = {
        table: pd.DataFrame({name: column(array) for name, array in members(table).items()})
        for table in _TABLES
        if members(table)
    }
    paths = {name: series(array, name) for name, array in members("truth").items()}
    return MarketData(
        prices=series(dataset["prices"], "price"),
        vix=series(dataset["vix"], "vix"),
        dividends=series(dataset["dividends"], "dividend"),
        selections=tuple(about.get("selections", ())),
        notes=tuple(about["notes"]),
        name=about["name"],
        simulated=about["simulated"],
        truth=about["truth"] | paths,
        **tables,
    )
