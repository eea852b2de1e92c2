"""Saving and loading fits.

A saved fit is a netCDF file followed by its checksum, which other readers of netCDF ignore.
"""

import os
import sys
from collections.abc import Hashable
from contextlib import AbstractContextManager, nullcontext
from numbers import Integral
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from custom_ops.kernels.caching import append_checksum, is_intact
from zoo._files import atomic, errors_deferred
from zoo._process import uninterrupted

FORMAT = 2
"""Raise this when the layout changes, migrate older files in `load`, and keep one in the tests."""
_WITHOUT_CHECKSUM = 1  # the one format that has none


def save(idata: xr.DataTree, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a fit, with its data, priors, settings and versions, to one netCDF file.

    The file appears whole or not at all.

    Raises
    ------
    FileExistsError
        If the file exists and `overwrite` is false.
    OSError
        If it cannot be written, as on a full disk. The fit and any earlier file are unharmed.

    Examples
    --------
    >>> zoo.save(idata, "fit.nc")  # doctest: +SKIP
    """
    if not isinstance(idata, xr.DataTree) or "posterior" not in idata:
        raise ValueError("save needs a fit, then a path: zoo.save(idata, 'fit.nc')")
    stored = xr.DataTree.from_dict({node.path: _storable(node) for node in idata.subtree})
    stored.attrs["svzoo_format"] = FORMAT
    with atomic(Path(path), overwrite) as temporary:
        # HDF5 crashes after a failed write. A Ctrl-C in xarray's or h5py's code could be dropped,
        # or leave a lock held.
        with uninterrupted(), _without_cluster(), errors_deferred(temporary) as file:
            stored.to_netcdf(file, engine="h5netcdf", encoding=_compression(stored))
        append_checksum(temporary)


def _without_cluster() -> AbstractContextManager[Any]:
    """Beside a Dask client, xarray would send the open file to the cluster to get a lock for it."""
    dask = sys.modules.get("dask")
    return dask.config.set(scheduler=dask.get) if dask else nullcontext()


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
        If the file is damaged or changed, refers to other files, is not a saved fit, or comes from
        a later version of svzoo.

    Examples
    --------
    >>> idata = zoo.load("fit.nc")  # doctest: +SKIP
    """
    path = Path(path).expanduser()
    if not path.is_file():
        hint = ", only a folder. Name the posterior.nc in it" if path.is_dir() else ""
        raise FileNotFoundError(f"There is no file {path}{hint}.")
    try:
        has_checksum = is_intact(path.read_bytes())
        with uninterrupted():
            if not (fault := _fault(path, has_checksum)):
                return xr.load_datatree(path, engine="h5netcdf", decode_timedelta=False)
    except PermissionError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged, cut short, or not a netCDF file: {error}") from error
    raise ValueError(f"{path} {fault}")


def _fault(path: Path, has_checksum: bool) -> str | None:
    """Why the file must not be loaded. This reads no array and follows no link."""
    not_a_fit = "is a netCDF file, but not one that zoo.save wrote."
    with h5py.File(path, "r") as file:
        # netCDF stores a number as an array of one.
        version = np.squeeze(file.attrs.get("svzoo_format"))[()]
        if not isinstance(version, Integral):
            return not_a_fit
        if int(version) > FORMAT:
            return f"has format {version}, and this svzoo reads up to {FORMAT}. Upgrade svzoo."
        if not has_checksum and version != _WITHOUT_CHECKSUM:
            return (
                "is damaged, or was changed after zoo.save wrote it: its checksum does not match. "
                "If you changed it on purpose, read it with xarray.load_datatree and zoo.save that."
            )
        links: dict[str, Any] = {}
        file.visititems_links(links.__setitem__)
        for name, link in links.items():
            if not isinstance(link, h5py.HardLink) or _is_stored_elsewhere(file[name]):
                return f"refers to other files or places for {name}, which a saved fit never does."
        return None if "posterior" in links else not_a_fit


def _is_stored_elsewhere(member: h5py.HLObject) -> bool:
    return isinstance(member, h5py.Dataset) and bool(member.external or member.is_virtual)
