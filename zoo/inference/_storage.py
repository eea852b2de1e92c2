"""Saving and loading fits."""

import os
from collections.abc import Hashable
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from zoo._files import atomic

FORMAT = 1
"""Raise this when the layout changes, migrate older files in `load`, and keep one in the tests."""


def save(idata: xr.DataTree, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a fit, with its data, priors, settings and versions, to one netCDF file.

    The file appears whole or not at all.

    Raises
    ------
    FileExistsError
        If the file exists and `overwrite` is false.

    Examples
    --------
    >>> zoo.save(idata, "fit.nc")  # doctest: +SKIP
    """
    if not isinstance(idata, xr.DataTree) or "posterior" not in idata:
        raise ValueError("save needs a fit, then a path: zoo.save(idata, 'fit.nc')")
    stored = xr.DataTree.from_dict({node.path: _storable(node) for node in idata.subtree})
    stored.attrs["svzoo_format"] = FORMAT
    with atomic(Path(path), overwrite) as temporary:
        stored.to_netcdf(temporary, engine="h5netcdf", encoding=_compression(stored))


def _compression(stored: xr.DataTree) -> dict[str, dict[Hashable, dict[str, Any]]]:
    """Without loss, for the groups that hold nearly all of a file and shrink well."""
    deflated = {"zlib": True, "complevel": 1, "shuffle": True}
    return {
        node.path: {name: deflated for name, x in node.data_vars.items() if x.size > 10_000}
        for node in stored.subtree
        if node.name in ("log_likelihood", "market")
    }


def _storable(node: xr.DataTree) -> xr.Dataset:
    """netCDF has no None, which `pm.sample` leaves in its messages and attributes."""
    dataset = node.to_dataset(inherit=False).drop_encoding()
    for name, array in dataset.data_vars.items():
        if array.dtype == object:
            dataset[name] = array.fillna("").astype(str)
    dataset.attrs = {
        name: str(value) if value is None or isinstance(value, bool | np.bool_ | dict) else value
        for name, value in dataset.attrs.items()
    }
    return dataset


def load(path: str | os.PathLike[str]) -> xr.DataTree:
    """Read a fit that `save` wrote. The file holds only arrays and text, and no code is run.

    Raises
    ------
    ValueError
        If the file is damaged, is not a saved fit, or comes from a later version of svzoo.

    Examples
    --------
    >>> idata = zoo.load("fit.nc")  # doctest: +SKIP
    """
    path = Path(path).expanduser()
    if not path.is_file():
        hint = ", only a folder. Name the posterior.nc in it" if path.is_dir() else ""
        raise FileNotFoundError(f"There is no file {path}{hint}.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", decode_timedelta=False) as tree:
            idata = tree.load()
    except PermissionError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged, cut short, or not a netCDF file: {error}") from error
    version = idata.attrs.get("svzoo_format")
    if not isinstance(version, Integral) or "posterior" not in idata:
        raise ValueError(f"{path} is a netCDF file, but not one that zoo.save wrote.")
    if int(version) > FORMAT:
        raise ValueError(
            f"{path} has format {version}, and this svzoo reads up to {FORMAT}. Upgrade svzoo."
        )
    return idata
