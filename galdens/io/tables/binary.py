"""Parquet, HDF5, .npy, MOCs and tables in memory, each read by its own library."""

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
from galdens.io.tables.table import Table, as_cards, from_columns, numbered, text, texts
from galdens.runtime.memory import check_fits_in_memory
from galdens.sphere.pixels import CHUNK


def from_parquet(label: str, parts: Sequence[Path]) -> Table:
    """One Parquet file, or the parts of one table."""
    import pyarrow as pa
    from pyarrow.parquet import ParquetFile

    def batches(columns: Sequence[int]) -> Iterator[list[NDArray]]:
        names = [schema.names[column] for column in columns]
        for path in parts:
            with open_bytes(path) as stream:
                file = ParquetFile(
                    stream, buffer_size=2**20, pre_buffer=False, page_checksum_verification=True
                )
                own = described(file.schema_arrow)
                if any(about(own, name) != about(table, name) for name in names):
                    raise InputError(f"{path} differs from {parts[0]} in its columns: give each as an input.")
                for batch in file.iter_batches(CHUNK, columns=names, use_threads=False):
                    arrays = (batch[name] for name in names)
                    yield [
                        (a.cast(pa.float64()) if pa.types.is_decimal(a.type) else a).to_numpy(False)
                        for a in arrays
                    ]

    def about(part: Table, name: str) -> tuple[str | None, str | None]:
        return part.units.get(name), part.systems.get(name)

    def described(schema: Any) -> Table:
        units = {field.name: text((field.metadata or {}).get(b"unit", "")) for field in schema}
        meta = dict(schema.metadata or {})
        yaml = meta.pop(b"table_meta_yaml", b"").decode().splitlines()
        meta |= json.loads(meta.pop(b"PANDAS_ATTRS", "{}"))
        return Table(label, "Parquet", schema.names, numbered(batches), units, as_cards(meta)).with_yaml(yaml)

    with open_bytes(parts[0]) as stream:
        return (table := described(schema := ParquetFile(stream).schema_arrow))


def hdf5_tables(path: Path, positions: Positions) -> dict[str, Table]:
    """By its path in the file, each dataset of records, and each group whose datasets are columns."""
    import h5py

    if not h5py.is_hdf5(path):
        raise InputError(f"{path} is compressed HDF5: decompress it first.")
    file = h5py.File(path)
    found: dict[str, list[tuple[str, Any]]] = {}

    def visit(name: str, node: Any) -> None:
        if not isinstance(node, h5py.Dataset) or not node.shape or name.endswith("__table_column_meta__"):
            return
        if node.external or node.nbytes > 2**24 + 2000 * node.id.get_storage_size():
            raise InputError(
                f"{path} does not hold the {node.size:,} values that {name!r} claims: save it whole."
            )
        if node.dtype.names:
            found[node.name] = [(column, node.fields(column)) for column in node.dtype.names]
        else:
            found.setdefault(node.parent.name, []).append((name.rpartition("/")[2], node))

    file.visititems(visit)
    tables = {}
    for name, columns in found.items():
        keys = [columns[n] for n in positions([own for own, _ in columns])]
        rows = max(len(column) for _, column in keys or columns)
        columns = [(own, column) for own, column in columns if len(column) == rows]
        attributes = {own: as_cards(getattr(column, "attrs", {})) for own, column in columns}
        units = [
            {"name": own, "unit": a.get("UNIT", a.get("UNITS", "")).lower()} for own, a in attributes.items()
        ]
        meta = {**file.attrs, **file[name].attrs, **{k: v for a in attributes.values() for k, v in a.items()}}
        yaml = list(texts(file.get(f"{name}.__table_column_meta__", np.empty(0))[:]))
        table = from_columns(str(path), "HDF5", columns).described(meta, units)
        tables[name.strip("/") or "/"] = table.with_yaml(yaml)
    return tables


def load_npy(path: Path) -> NDArray:
    """The array of a .npy file. Its header is checked first, and nothing is ever unpickled."""
    with open_bytes(path) as stream:
        header = npy.read_array_header_1_0 if npy.read_magic(stream)[0] == 1 else npy.read_array_header_2_0
        shape, _, dtype = header(stream)
        if dtype.hasobject:
            raise InputError(f"{path} holds objects: save one HEALPix map, or a table, as plain numbers.")
        if stream.tell() + (size := math.prod(shape) * dtype.itemsize) > stream.seek(0, 2):
            raise corrupt(path, f"its header claims {size:,} bytes of data, which no --nside can read")
        check_fits_in_memory(size, str(path), "save it as FITS, which is read in blocks")
        stream.seek(0)
        return npy.read_array(stream, allow_pickle=False)


def from_moc_text(path: Path) -> Table:
    """A MOC written as JSON or as ASCII."""
    from mocpy import MOC

    with open_text(path) as file:
        content = re.sub(r"(?m)^(#|//|```).*|^s", "", file.read()).strip()
    is_json, deepest = content[0] == "{", max(map(int, re.findall(r'(\d+)["/]', content)))
    if deepest > 29 or (is_json and re.search(r"[-.a-z]", content)):
        raise corrupt(path, "it lists cells that the sky does not have")
    moc = MOC.from_string(content, "json") if is_json else MOC.from_string(content.replace(",", " "))
    return from_memory(moc, str(path))


def from_memory(source: Any, label: str) -> Table:
    """An astropy table, a pandas frame, an array of records or a MOC."""
    import astropy.table

    if hasattr(source, "to_depth29_ranges"):
        ranges = [("RANGE", source.to_depth29_ranges.astype(np.int64))]
        return from_columns(label, "MOC", ranges).described({"ORDERING": "RANGE"})
    if hasattr(source, "schema"):  # Arrow or Polars
        meta, source = getattr(source.schema, "metadata", None) or {}, source.to_pandas()
        source.attrs |= meta
    if hasattr(source, "reset_index"):
        frame = source.reset_index(allow_duplicates=True) if any(source.index.names) else source
        columns = [(name, np.asarray(column)) for name, column in frame.items()]
        return from_columns(label, "pandas frame", columns).described(source.attrs)
    table = astropy.table.represent_mixins_as_columns(astropy.table.Table(source, copy=False))
    about = [
        {"name": c.name, "unit": str(c.unit or ""), "description": c.description} for c in table.itercols()
    ]
    return from_columns(label, "table", list(table.items())).described(table.meta, about)
