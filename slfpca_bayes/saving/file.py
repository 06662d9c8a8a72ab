"""One netCDF file of arrays and JSON, with no pickle."""

import io
import json
import os
import uuid
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np
import xarray as xr

from slfpca_bayes.errors import DataError
from slfpca_bayes.version import __version__

FORMAT, FORMAT_VERSION = "slfpca-bayes", 3
_COMPRESSED = {"zlib": True, "complevel": 1, "shuffle": True}
_OF_NETCDF = {"CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST", "_Netcdf4Dimid", "_Netcdf4Coordinates"}
_ONLY_A_DIMENSION = b"This is a netCDF dimension but not a netCDF variable"


@dataclass(frozen=True)
class State:
    """The contents of the group ``fit_state`` or ``model_state``, under the format's own names."""

    arrays: dict[str, Any]
    settings: dict[str, Any]  # plain JSON

    @classmethod
    def from_group(cls, group: xr.Dataset) -> Self:
        arrays = {str(name): array.values for name, array in group.items()}
        return cls(arrays, json.loads(group.attrs["settings"]))

    def to_group(self) -> xr.Dataset:
        """Arrays share the dimensions of one length, since a dimension costs as much to write as an array."""
        variables = {
            name: ([f"axis_{k}_of_{n}" for k, n in enumerate(array.shape)], array)
            for name, array in self.arrays.items()
        }
        return xr.Dataset(variables, attrs={"settings": json.dumps(self.settings)})

    def __or__(self, other: "State") -> "State":
        return State(self.arrays | other.arrays, self.settings | other.settings)


def as_tuple(saved: Any) -> Any:
    """JSON gives a tuple back as a list."""
    return tuple(saved) if isinstance(saved, list) else saved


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
    except OSError as error:
        if error.errno is None or error.filename not in (None, str(partial)):
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None  # the user knows no other name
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
    # HDF5 crashes the process when a write of its own fails, as on a full disk. Python only raises.
    with replacing(path) as partial, io.BytesIO() as memory:
        tree.to_netcdf(memory, engine="h5netcdf", encoding=encoding)
        partial.write_bytes(memory.getvalue())


def _attributes(node: h5py.HLObject) -> dict[str, Any]:
    """Those of the user and of xarray. netCDF holds a lone number as an array of one."""
    found = {name: node.attrs[name] for name in node.attrs if name not in _OF_NETCDF}
    found = {name: "" if isinstance(own, h5py.Empty) else own for name, own in found.items()}
    found = {name: own[0] if np.shape(own) == (1,) else own for name, own in found.items()}
    return {name: own.decode() if isinstance(own, bytes) else own for name, own in found.items()}


def _dataset(group: h5py.Group) -> xr.Dataset:
    """A netCDF group. h5netcdf would look each dimension up again and again, and take six times as long."""
    nodes = dict(group.items())
    variables = {}
    dims = {int(node.attrs["_Netcdf4Dimid"]): name for name, node in nodes.items() if node.is_scale}
    for name, node in nodes.items():
        if node.is_scale and node.attrs["NAME"].startswith(_ONLY_A_DIMENSION):
            continue
        own = [name] if node.is_scale else [dims[k] for k in node.attrs.get("_Netcdf4Coordinates", ())]
        values = np.array(node.asstr()[()], str) if node.dtype.kind == "O" else node[()]
        variables[name] = (own, values, _attributes(node))
    return xr.decode_cf(xr.Dataset(variables, attrs=_attributes(group))).load()


def read(path: str | os.PathLike[str], unread: Collection[str]) -> tuple[int, dict[str, xr.Dataset]]:
    """The file's format version, and its groups but for those ``unread``, in memory."""
    with h5py.File(Path(path).expanduser(), "r") as file:
        about = _attributes(file)
        if about.get("format") != FORMAT:
            raise DataError(f"{str(path)!r} is a netCDF file, but not one saved by slfpca-bayes")
        if about["format_version"] > FORMAT_VERSION:
            raise DataError(
                f"{str(path)!r} has format version {about['format_version']}, from a newer "
                f"slfpca-bayes; this one reads up to {FORMAT_VERSION}, so upgrade it"
            )
        groups = {name: _dataset(file[name]) for name in file if name not in unread}
        return int(about["format_version"]), groups
