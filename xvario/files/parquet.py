"""Parquet and GeoParquet: one file, or a folder of them.

In a partitioned folder, some columns are not in the files but in their paths, such as
``year=2020/part-0.parquet``. Those are text, and are read as the cells of any table are.
"""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
import xarray as xr
from dask.base import tokenize

from xvario.files.cells import is_word, without_sentinels
from xvario.files.columns import Reading, infer_schema
from xvario.files.header import Header
from xvario.files.location import Location
from xvario.files.structure import ROW, warn_of_suspects
from xvario.files.text import Row
from xvario.runtime.chunks import BlockIndex
from xvario.runtime.errors import listing, require
from xvario.runtime.graph import Graph, Reference, unpack
from xvario.runtime.types import Array

if TYPE_CHECKING:
    import pyarrow
    import pyarrow.dataset
    from geopandas import GeoDataFrame

SUFFIXES = (".parquet", ".geoparquet")
SIGNATURE = b"PAR1"

# The logs of Delta Lake and Hudi say which files are current. The others hold deleted rows.
_LOGS = ("_delta_log", ".hoodie")


@dataclass(frozen=True)
class Parts:
    """The files of a Parquet table, a schema that covers them all, and the keys in their paths."""

    location: Location
    files: "list[pyarrow.dataset.Fragment]"
    schema: "pyarrow.Schema"
    keys: list[str]

    @classmethod
    def of(cls, location: Location) -> Self:
        """List the files at a location, and read their schemas."""
        arrow = require("pyarrow", "tables")
        datasets = require("pyarrow.dataset", "tables")
        filesystem, path = location.filesystem()
        options = {"format": "parquet", "filesystem": None if location.local else filesystem}
        source = datasets.dataset(path, **options)
        if not source.files:
            raise ValueError("This folder holds no Parquet files.")
        if not location.is_file() and any((location / log).exists() for log in _LOGS):
            raise ValueError(
                "This is a Delta Lake or Hudi table, whose files also hold deleted rows. Export "
                "its current version as Parquet."
            )

        schemas = [part.physical_schema for part in source.get_fragments()]
        try:
            schema = arrow.unify_schemas(schemas, promote_options="permissive")
        except arrow.ArrowException as error:
            raise ValueError(f"The files disagree on the type of a column: {error}") from error
        keys = [key for key in _keys_in_paths(source.files, path) if key not in schema.names]
        if keys:
            as_text = arrow.schema([(key, arrow.string()) for key in keys])
            hive = datasets.partitioning(as_text, flavor="hive")
            source = datasets.dataset(path, partitioning=hive, **options)
        return cls(location, list(source.get_fragments()), schema, keys)

    @property
    def has_geometries(self) -> bool:
        return b"geo" in (self.schema.metadata or {})

    def partition_columns(self, reading: Reading) -> dict[str, Array]:
        """Read the columns in the paths. Each has one value for each file."""
        if not self.keys:
            return {}
        datasets = require("pyarrow.dataset", "tables")
        rows = []
        for number, part in enumerate(self.files, 1):
            cells = datasets.get_partition_keys(part.partition_expression)
            rows.append(Row(number, [cells.get(key) or "" for key in self.keys]))
        header = Header(names=self.keys, units=[""] * len(self.keys), last_row=0, has_labels=True)
        # A program wrote these cells, so a word among numbers is no slip, but proves text.
        texts = {
            key: "text"
            for index, key in enumerate(self.keys)
            if any(is_word(row.cells[index]) for row in rows)
        }
        return infer_schema(header, rows, None, reading, texts).convert(rows)


def _keys_in_paths(paths: list[str], root: str) -> list[str]:
    """List the keys of the folders named ``key=value`` that lie below `root`."""
    keys = []
    for path in paths:
        below = path.removeprefix(root.replace("\\", "/"))
        keys += re.findall(r"/([^/=]+)=[^/]*(?=/)", below)
    return list(dict.fromkeys(keys))


def read_table(parts: Parts, reading: Reading, chunks: int | None) -> xr.Dataset:
    """Read all columns along `ROW`. With `chunks`, each row group is read when it is needed."""
    partitions = parts.partition_columns(reading)
    if chunks is not None:
        return _lazily(parts, partitions, reading.missing).chunk(chunks)

    tables = [part.to_table(schema=parts.schema) for part in parts.files]
    arrays = _as_arrays(require("pyarrow", "tables").concat_tables(tables), reading.missing)
    for name, values in partitions.items():
        arrays[name] = np.repeat(values, [table.num_rows for table in tables])
    warn_of_suspects(arrays, set())
    return xr.Dataset({name: (ROW, array) for name, array in arrays.items()})


@dataclass(frozen=True)
class _RowGroup:
    fragment: "pyarrow.dataset.Fragment"
    schema: "pyarrow.Schema"
    partition: dict[str, Array]  # the one value of each column in its path


def _lazily(parts: Parts, partitions: dict[str, Array], missing: tuple[str, ...]) -> xr.Dataset:
    """Make a chunk of each row group. The first is read at once, for the types of the columns."""
    groups = []
    for index, file in enumerate(parts.files):
        partition = {name: values[[index]] for name, values in partitions.items()}
        for fragment in file.split_by_row_group():
            if fragment.count_rows():
                groups.append(_RowGroup(fragment, parts.schema, partition))
    if not groups:
        raise ValueError("There are no rows of data.")

    paths = [file.path for file in parts.files]
    graph = Graph("table", tokenize(paths, partitions, missing, parts.location.versions()))
    blocks: dict[BlockIndex, Reference] = {
        (index,): graph.add(_read_row_group, group, missing) for index, group in enumerate(groups)
    }
    sizes = tuple(group.fragment.count_rows() for group in groups)
    packed = graph.finish(blocks, (sizes,))
    first = _read_row_group(groups[0], missing)
    warn_of_suspects(first, set())
    return xr.Dataset(
        {name: (ROW, unpack(packed, name, array.dtype)) for name, array in first.items()}
    )


def _read_row_group(group: _RowGroup, missing: tuple[str, ...]) -> dict[str, Array]:
    table = group.fragment.to_table(schema=group.schema)
    arrays = _as_arrays(table, missing)
    for name, value in group.partition.items():
        arrays[name] = np.repeat(value, table.num_rows)
    return arrays


def _as_arrays(table: "pyarrow.Table", missing: tuple[str, ...]) -> dict[str, Array]:
    """Convert each column to dates in UTC, to floats or to text."""
    types = require("pyarrow.types", "tables")
    arrays = {}
    for name, column in table.to_pandas(ignore_metadata=True, date_as_object=False).items():
        if name.startswith("__index_level"):
            continue
        stored_type = table.schema.field(name).type
        is_number = types.is_decimal(stored_type) or types.is_boolean(stored_type)
        if column.dtype.kind == "M":
            stamps = pd.to_datetime(column, utc=True).dt.tz_localize(None)
            values = stamps.to_numpy("datetime64[us]")
        elif is_number or column.dtype.kind in "iuf":
            values = without_sentinels(column.to_numpy(float, na_value=np.nan), missing)
        else:
            values = column.astype(object).fillna("").astype(str).to_numpy(object)
        arrays[name.strip()] = values
    return arrays


def read_features(parts: Parts, reading: Reading) -> "GeoDataFrame":
    """Read the files of a GeoParquet table as one frame. Each file states its own system."""
    geopandas = require("geopandas", "shapes")
    frames = []
    for part in parts.files:
        if b"geo" not in (part.physical_schema.metadata or {}):
            raise ValueError(f"{part.path.rpartition('/')[2]} is Parquet without geometries.")
        with part.open() as file:
            frames.append(geopandas.read_parquet(file))

    first = frames[0]
    if len({frame.crs is None for frame in frames}) > 1:
        raise ValueError("Only some of the files have a reference system. Give all of them one.")
    if len({frame.geometry.name for frame in frames}) > 1:
        names = listing({frame.geometry.name for frame in frames})
        raise ValueError(f"The files hold their geometries in different columns: {names}.")
    frames = [frame if frame.crs == first.crs else frame.to_crs(first.crs) for frame in frames]
    is_numbered = first.index.names == [None] and first.index.dtype.kind == "i"
    whole = pd.concat(frames, ignore_index=is_numbered and len(frames) > 1)
    for name, values in parts.partition_columns(reading).items():
        whole[name] = np.repeat(values, [len(frame) for frame in frames])
    return whole


def is_folder_of_parts(folder: Location) -> bool:
    """Tell whether a folder is named as Parquet, or has files within it that are."""
    if folder.suffix in SUFFIXES:
        return True
    filesystem, path = folder.filesystem()
    return any(name.endswith(SUFFIXES) for _, _, names in filesystem.walk(path) for name in names)
