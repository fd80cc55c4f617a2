"""Finds the files that a lazy result reads, to tell whether they change between two runs.

dask's token of an array names where its data are, but not what they hold: it is the same after
the chunks of a Zarr store have been corrected in place.
"""

import io
import os
import threading
import types
from pathlib import PurePath
from typing import TYPE_CHECKING

import cloudpickle
import numpy as np
import xarray as xr
import zarr
from dask.base import tokenize
from fsspec.core import OpenFile
from fsspec.implementations.local import LocalFileOpener
from fsspec.spec import AbstractBufferedFile
from zarr.storage import FsspecStore, LocalStore, ObjectStore

from xvario.files.location import Location, is_url, version_of
from xvario.runtime.chunks import is_lazy

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

# Any text in a graph that ends like this is taken for the name of a file of data.
_DATA_SUFFIXES = (
    ".nc",
    ".nc4",
    ".h5",
    ".hdf5",
    ".tif",
    ".tiff",
    ".npy",
    ".npz",
    ".grib",
    ".grib2",
    ".parquet",
    ".csv",
)

# A store in memory, or a snapshot of Icechunk, is part of dask's token already.
_STORES_OF_FILES = (LocalStore, FsspecStore, ObjectStore)

# These are large or cannot be pickled, and lead to no file.
_OPAQUE = (
    np.ndarray,
    type(threading.Lock()),
    type(threading.RLock()),
    types.GeneratorType,
    io.TextIOBase,
)

UNKNOWN = "unknown"


def state_of_sources(dataset: xr.Dataset) -> str:
    """Hash the sizes, dates and entity tags of all files that computing the dataset would read.

    The answer is `UNKNOWN` if some cannot be listed, as a Zarr store on a web server cannot.
    """
    graphs = [variable.data.dask for variable in dataset.variables.values() if is_lazy(variable)]
    finder = _SourceFinder()
    try:
        finder.dump(graphs)
    except Exception:  # of any storage client, or of any object that cannot be pickled
        return UNKNOWN
    return tokenize(sorted(finder.versions.items()))


class _Nowhere(io.RawIOBase):
    def write(self, data: object) -> int:
        return 0


class _SourceFinder(cloudpickle.Pickler):
    """Notes the `versions` of the files that an object refers to.

    Pickling is the one way to visit all that the tasks of a graph hold. Its output is discarded.
    """

    def __init__(self) -> None:
        super().__init__(_Nowhere())
        self.versions: dict[str, object] = {}

    def persistent_id(self, item: object) -> bool | None:
        """Look at one object. The pickler goes on into its parts only if this returns None."""
        if type(item) in (int, tuple):  # most of a graph
            return None
        if isinstance(item, str | PurePath) and str(item).lower().endswith(_DATA_SUFFIXES):
            self._note_path(item)
        elif isinstance(item, np.memmap) and item.filename:
            self._note_path(item.filename)
        elif isinstance(item, Location):
            self._note_location(item)
        elif isinstance(item, AbstractBufferedFile | OpenFile | LocalFileOpener):
            self._note_files(item.fs, item.path)
        elif isinstance(item, zarr.Array) and isinstance(item.store, _STORES_OF_FILES):
            self._note_chunks(item)
        elif isinstance(item, xr.backends.CachingFileManager):
            _, arguments, *_ = item.__getstate__()  # the function that opens it, and its arguments
            for argument in arguments:
                if isinstance(argument, str | os.PathLike):
                    self._note_path(argument)
            return None  # an argument may also be an open file
        elif not isinstance(item, _OPAQUE):
            return None
        return True

    def _note_path(self, path: str | os.PathLike[str]) -> None:
        """Note a local file. A bare URL is passed over, since its credentials are not known."""
        name = os.fspath(path)
        if name not in self.versions and not is_url(name) and os.path.isfile(name):  # noqa: PTH113
            self._note_location(Location.of(name))

    def _note_location(self, location: Location) -> None:
        if str(location) not in self.versions:
            self.versions[str(location)] = location.versions()

    def _note_chunks(self, array: zarr.Array) -> None:
        store = array.store
        if isinstance(store, LocalStore):
            self._note_location(Location.of(store.root / array.path))
        elif isinstance(store, FsspecStore) and "http" not in store.fs.protocol:
            # An asynchronous file system belongs to Zarr's event loop, so another is made.
            shared = getattr(store.fs, "sync_fs", store.fs)
            options = shared.storage_options | {"asynchronous": False}
            files = type(shared)(*shared.storage_args, **options)
            self._note_files(files, f"{store.path}/{array.path}".rstrip("/"))
        else:
            raise OSError("The versions of this store's chunks cannot be listed.")

    def _note_files(self, files: "AbstractFileSystem", path: str) -> None:
        """Note the file at a path, or all below it."""
        if path in self.versions:
            return
        files.invalidate_cache()
        info = files.info(path)
        infos = {path: info} if info["type"] == "file" else files.find(path, detail=True)
        is_local = "file" in files.protocol
        self.versions[path] = {name: version_of(infos[name], is_local) for name in sorted(infos)}
