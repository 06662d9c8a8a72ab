"""One netCDF file of arrays and JSON, with no pickle."""

import json
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from slfpca_bayes.errors import DataError
from slfpca_bayes.version import __version__

FORMAT, FORMAT_VERSION = "slfpca-bayes", 2
_COMPRESSED = {"zlib": True, "complevel": 1, "shuffle": True}


def as_group(arrays: Mapping[str, np.ndarray], settings: Mapping[str, Any]) -> xr.Dataset:
    variables = {
        name: ([f"{name}_dim_{k}" for k in range(array.ndim)], array) for name, array in arrays.items()
    }
    return xr.Dataset(variables, attrs={"settings": json.dumps(settings)})


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path that takes the place of ``path`` only once it is complete and on disk."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    if not target.parent.is_dir() or target.is_dir():
        raise DataError(
            f"cannot write {str(path)!r}: "
            + ("it is a folder" if target.is_dir() else "its folder does not exist")
        )
    partial = target.with_name(f".{uuid.uuid4().hex[:8]}.partial{target.suffix}")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            partial.chmod(target.stat().st_mode)  # a file kept private stays private
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def write(groups: Mapping[str, xr.Dataset], content: str, path: str | os.PathLike[str]) -> None:
    tree = xr.DataTree.from_dict({name: group.drop_encoding() for name, group in groups.items()})
    tree.attrs = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "content": content,
        "written_by": __version__,
    }
    # Checksums turn a damaged file into an error instead of wrong numbers.
    encoding = {
        f"/{name}": {
            key: {"fletcher32": True} | (_COMPRESSED if a.nbytes > 100_000 else {})
            for key, a in group.items()
            if a.dtype.kind in "fi" and a.ndim and a.size
        }
        for name, group in groups.items()
    }
    with replacing(path) as partial:
        tree.to_netcdf(partial, engine="h5netcdf", encoding=encoding)


def read(path: str | os.PathLike[str]) -> tuple[str, dict[str, xr.Dataset]]:
    """What the file holds, and its groups, in memory."""
    with xr.open_datatree(Path(path).expanduser(), engine="h5netcdf", phony_dims="access") as tree:
        if tree.attrs.get("format") != FORMAT:
            raise DataError(f"{str(path)!r} is a netCDF file, but not one saved by slfpca-bayes")
        if tree.attrs["format_version"] > FORMAT_VERSION:
            raise DataError(
                f"{str(path)!r} has format version {tree.attrs['format_version']}, from a newer "
                f"slfpca-bayes; this one reads up to {FORMAT_VERSION}, so upgrade it"
            )
        return tree.attrs["content"], {
            name: group.to_dataset().load() for name, group in tree.children.items()
        }
