"""The netCDF container: ArviZ's groups, one group of our own, a version and a checksum."""

import hashlib
import io
import json
from collections.abc import Mapping
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import h5netcdf
import h5py
import numpy as np
import xarray as xr

from bayes_nbgam.arrays import Vector

FORMAT = 1
GROUP = "bayes_nbgam"
NEWER = "A newer release wrote it, so upgrade bayes-nbgam."
_FOREIGN = "It is not a fit or posterior that save() wrote."
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# HDF5 can loop for ever on one changed bit, so a checksum of its bytes follows its end, where
# readers do not look. Tools that rewrite a file drop that, and leave the checksum of the values.
_SEAL = b"bayes_nbgam sha256"
# Deflate, which other netCDF tools may have applied, shrinks data by no more than this.
_MOST_COMPRESSION = 1100


class Unreadable(Exception):
    """Why a file cannot be loaded, as sentences to follow its name."""


class Contents(NamedTuple):
    """What a file holds. `groups` are ArviZ's datasets by path, with the root as "/"."""

    kind: str
    manifest: Mapping[str, Any]
    pools: Mapping[str, Vector]
    groups: Mapping[str, xr.Dataset]


def write(path: Path, contents: Contents) -> None:
    """Write a file."""
    groups = {name: _storable(dataset) for name, dataset in contents.groups.items()}
    manifest = {**contents.manifest, "groups": list(groups)}
    text = json.dumps(manifest, allow_nan=False, separators=(",", ":")).encode()
    arrays = {"manifest": np.frombuffer(text, np.uint8), **contents.pools}
    # Its dimensions are its own and it is no group's parent, so a DataTree has nothing to align.
    own = xr.Dataset({name: (f"{name}_index", x) for name, x in arrays.items() if x.size})
    everything = {**groups, f"/{GROUP}": _storable(own)}
    everything[f"/{GROUP}"].attrs.update(
        format=FORMAT, kind=contents.kind, written_by=release(), sha256=_digest(everything)
    )
    # HDF5 can crash the process when a disk fills under it; Python's own writes only raise.
    with h5netcdf.File(image := io.BytesIO(), "w") as file:
        # to_netcdf would ask a Dask cluster, if one is running, for a lock that it cannot give.
        for name, dataset in everything.items():
            group = file if name == "/" else file.create_group(name)
            dataset.dump_to_store(xr.backends.H5NetCDFStore(group, mode="w"))
    image.seek(0, io.SEEK_END)
    image.write(_SEAL + hashlib.sha256(image.getbuffer()).digest())
    path.write_bytes(image.getbuffer())


def read(path: Path) -> Contents:
    """Read a file whole, and check it."""
    with path.open("rb") as file:
        if file.read(len(_SIGNATURE)) != _SIGNATURE:
            raise Unreadable(_FOREIGN)
        _check_seal(file)
        with h5py.File(file, "r") as hdf:
            _check_layout(hdf, path.stat().st_size)
        file.seek(0)
        opened = xr.open_groups(file, engine="h5netcdf")
        try:
            own = opened[f"/{GROUP}"].load()
            manifest = json.loads(own["manifest"].values.tobytes())
            groups = {name: opened[name].load().drop_encoding() for name in manifest["groups"]}
        finally:
            for dataset in opened.values():
                dataset.close()
    if _digest({**groups, f"/{GROUP}": own}) != own.attrs["sha256"]:
        raise ValueError("its checksum does not match")
    pools = {str(name): variable.values for name, variable in own.items() if name != "manifest"}
    return Contents(own.attrs["kind"], manifest, pools, groups)


def _check_seal(file: BinaryIO) -> None:
    digest = hashlib.sha256()
    left = file.seek(-len(_SEAL) - digest.digest_size, io.SEEK_END)
    if file.read(len(_SEAL)) != _SEAL:
        return
    expected = file.read()
    file.seek(0)
    while block := file.read(min(left, 1 << 20)):
        digest.update(block)
        left -= len(block)
    if digest.digest() != expected:
        raise ValueError("its bytes have changed")


def _check_layout(hdf: Any, file_size: int) -> None:
    """Refuse foreign and newer files, and data that lie elsewhere or cannot fit in this file."""
    links: list[tuple[str, Any]] = []
    hdf.visititems_links(lambda name, link: links.append((name, link)))
    if not all(isinstance(link, h5py.HardLink) for _, link in links):
        raise Unreadable(_FOREIGN)
    if GROUP not in hdf or "format" not in hdf[GROUP].attrs:
        raise Unreadable(_FOREIGN)
    found = int(np.asarray(hdf[GROUP].attrs["format"]).item())
    if found > FORMAT:
        raise Unreadable(f"It has format {found}, and this release reads up to {FORMAT}. {NEWER}")
    datasets = [item for name, _ in links if isinstance(item := hdf[name], h5py.Dataset)]
    if any(item.is_virtual or item.external for item in datasets):
        raise Unreadable(_FOREIGN)
    if sum(item.nbytes for item in datasets) > _MOST_COMPRESSION * file_size:
        raise ValueError("it declares more data than it holds")


def _storable(dataset: xr.Dataset) -> xr.Dataset:
    """Turn labels that netCDF lacks into text, and keep xarray from recoding NaN."""
    dataset = dataset.drop_encoding()
    for name, labels in list(dataset.coords.items()):
        if not isinstance(labels.dtype, np.dtype) or labels.dtype.kind not in "biufMmU":
            text = np.array([str(label) for label in labels.values.ravel()], dtype=str)
            dataset = dataset.assign_coords({name: (labels.dims, text.reshape(labels.shape))})
    for variable in dataset.variables.values():
        variable.encoding = {"_FillValue": None}
    return dataset


def _digest(groups: Mapping[str, xr.Dataset]) -> str:
    digest = hashlib.sha256()
    for path, dataset in sorted(groups.items()):
        for name, variable in sorted(dataset.variables.items()):
            values = variable.values
            digest.update(json.dumps([path, name, values.shape]).encode())
            if values.dtype.kind in "biuf":
                digest.update(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).data)
            elif values.dtype.kind in "OUT":
                digest.update(json.dumps([str(item) for item in values.ravel()]).encode())
    return digest.hexdigest()


def release() -> str:
    """Give the installed version."""
    try:
        return version("bayes-nbgam")
    except PackageNotFoundError:
        return "unknown"
