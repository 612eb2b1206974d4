"""Parquet, HDF5, .npy, MOCs and tables in memory, each read by its own library."""

import io
import json
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from galdens.errors import InputError
from galdens.io.files import corrupt, open_bytes, open_text
from galdens.io.tables.layout import Positions
from galdens.io.tables.table import Read, Table, as_cards, from_columns, numbered, text, texts
from galdens.runtime.memory import check_fits_in_memory
from galdens.sphere.coverage import DEEPEST_ORDER
from galdens.sphere.pixels import CHUNK

_PARQUET_BUFFER = 2**20  # bytes
# An HDF5 dataset may claim this many bytes, plus what it stores times the most that gzip can compress.
_HARMLESS_CLAIM = 2**24
_BEST_COMPRESSION = 2000
_ASTROPY_HEADER = "__table_column_meta__"


def from_parquet(label: str, parts: Sequence[Path]) -> Table:
    """One Parquet file, or the parts of one table."""
    from pyarrow.parquet import ParquetFile

    def batches(columns: Sequence[int]) -> Iterator[list[NDArray]]:
        names = [table.names[column] for column in columns]
        for path in parts:
            with open_bytes(path) as stream:
                file = ParquetFile(
                    stream, buffer_size=_PARQUET_BUFFER, pre_buffer=False, page_checksum_verification=True
                )
                own = _parquet_table(label, file.schema_arrow, table.read)
                if any(_about(own, name) != _about(table, name) for name in names):
                    raise InputError(f"{path} differs from {parts[0]} in its columns: give each as an input.")
                for batch in file.iter_batches(CHUNK, columns=names, use_threads=False):
                    yield [_from_arrow(batch[name]) for name in names]

    with open_bytes(parts[0]) as stream:
        table = _parquet_table(label, ParquetFile(stream).schema_arrow, numbered(batches))
    return table


def _parquet_table(label: str, schema: Any, read: Read) -> Table:
    units = {field.name: text((field.metadata or {}).get(b"unit", "")) for field in schema}
    meta = dict(schema.metadata or {})
    yaml = meta.pop(b"table_meta_yaml", b"").decode().splitlines()
    meta |= json.loads(meta.pop(b"PANDAS_ATTRS", "{}"))
    return Table(label, "Parquet", schema.names, read, units, as_cards(meta)).with_yaml(yaml)


def _about(table: Table, name: str) -> tuple[str | None, str | None]:
    return table.units.get(name), table.systems.get(name)


def _from_arrow(array: Any) -> NDArray:
    import pyarrow as pa

    if pa.types.is_decimal(array.type):
        array = array.cast(pa.float64())
    return array.to_numpy(zero_copy_only=False)


def hdf5_tables(path: Path, positions: Positions) -> dict[str, Table]:
    """By its path in the file, each dataset of records, and each group whose datasets are columns."""
    import h5py

    if not h5py.is_hdf5(path):
        raise InputError(f"{path} is compressed HDF5: decompress it first.")
    found: dict[str, list[tuple[str, Any]]] = {}

    def visit(name: str, node: Any) -> None:
        if not isinstance(node, h5py.Dataset) or not node.shape or name.endswith(_ASTROPY_HEADER):
            return
        if node.external or node.nbytes > _HARMLESS_CLAIM + _BEST_COMPRESSION * node.id.get_storage_size():
            raise InputError(
                f"{path} does not hold the {node.size:,} values that {name!r} claims: save it whole."
            )
        if node.dtype.names:
            found[node.name] = [(column, _Hdf5Column(path, node, column)) for column in node.dtype.names]
        else:
            found.setdefault(node.parent.name, []).append((name.rpartition("/")[2], _Hdf5Column(path, node)))

    with h5py.File(path) as file:
        file.visititems(visit)
        return {
            name.strip("/") or "/": _hdf5_table(str(path), file, name, columns, positions)
            for name, columns in found.items()
        }


class _Hdf5Column:
    """A dataset, or one `field` of it. The file is open only during a read, so a user can replace it."""

    def __init__(self, path: Path, dataset: Any, field: str | None = None) -> None:
        self._path = path.absolute()
        self._name = dataset.name
        self._field = field
        self._rows = len(dataset)
        self.attrs = dict(dataset.attrs) if field is None else {}

    def __len__(self) -> int:
        return self._rows

    def __getitem__(self, rows: slice) -> NDArray:
        import h5py

        with h5py.File(self._path) as file:
            dataset = file[self._name]
            return (dataset if self._field is None else dataset.fields(self._field))[rows]


def _hdf5_table(
    label: str, file: Any, node: str, columns: list[tuple[str, Any]], positions: Positions
) -> Table:
    """The columns that are as long as the positions, or else as the longest."""
    keys = [columns[n] for n in positions([name for name, _ in columns])]
    rows = max(len(column) for _, column in keys or columns)
    columns = [(name, column) for name, column in columns if len(column) == rows]

    meta = {**file.attrs, **file[node].attrs}
    units = []
    for name, column in columns:
        cards = as_cards(column.attrs)
        units.append({"name": name, "unit": cards.get("UNIT", cards.get("UNITS", "")).lower()})
        meta |= cards
    yaml = list(texts(file.get(f"{node}.{_ASTROPY_HEADER}", np.empty(0))[:]))
    return from_columns(label, "HDF5", columns).described(meta, units).with_yaml(yaml)


def load_npy(path: Path) -> NDArray:
    """The array of a .npy file. Its header is checked first, and nothing is ever unpickled."""
    with open_bytes(path) as stream:
        version, _ = npy.read_magic(stream)
        read_header = npy.read_array_header_1_0 if version == 1 else npy.read_array_header_2_0
        shape, _, dtype = read_header(stream)
        if dtype.hasobject:
            raise InputError(f"{path} holds objects: save one HEALPix map, or a table, as plain numbers.")
        size = math.prod(shape) * dtype.itemsize
        if stream.tell() + size > stream.seek(0, io.SEEK_END):
            raise corrupt(path, f"its header claims {size:,} bytes of data, which no --nside can read")
        check_fits_in_memory(size, str(path), "save it as FITS, which is read in blocks")
        stream.seek(0)
        return npy.read_array(stream, allow_pickle=False)


def from_moc_text(path: Path) -> Table:
    """A MOC written as JSON or as ASCII."""
    from mocpy import MOC

    with open_text(path) as file:
        content = re.sub(r"(?m)^(#|//|```).*|^s", "", file.read()).strip()  # comments, and "s" for space
    is_json = content.startswith("{")
    deepest = max(int(order) for order in re.findall(r'(\d+)["/]', content))
    if deepest > DEEPEST_ORDER or (is_json and re.search(r"[-.a-z]", content)):
        raise corrupt(path, "it lists cells that the sky does not have")
    moc = MOC.from_string(content, "json") if is_json else MOC.from_string(content.replace(",", " "))
    return from_memory(moc, str(path))


def from_memory(source: Any, label: str) -> Table:
    """An astropy table, an Arrow table, a pandas or Polars frame, an array of records or a MOC."""
    import astropy.table

    if hasattr(source, "to_depth29_ranges"):
        ranges = [("RANGE", source.to_depth29_ranges.astype(np.int64))]
        return from_columns(label, "MOC", ranges).described({"ORDERING": "RANGE"})
    if hasattr(source, "schema"):  # Arrow or Polars
        meta = getattr(source.schema, "metadata", None) or {}
        source = source.to_pandas()
        source.attrs |= meta
    if hasattr(source, "reset_index"):
        frame = source.reset_index(allow_duplicates=True) if any(source.index.names) else source
        columns = [(name, np.asarray(column)) for name, column in frame.items()]
        return from_columns(label, "pandas frame", columns).described(source.attrs)
    table = astropy.table.represent_mixins_as_columns(astropy.table.Table(source, copy=False))
    about = [
        {"name": column.name, "unit": str(column.unit or ""), "description": column.description}
        for column in table.itercols()
    ]
    return from_columns(label, "table", list(table.items())).described(table.meta, about)
