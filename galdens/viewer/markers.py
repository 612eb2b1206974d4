"""A table of places, as the viewer's markers."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from galdens.errors import InputError
from galdens.places import degrees, directions

MOST_MARKERS = 5000  # which the browser still places in a few milliseconds
_MOST_DETAILS = 5  # further columns, shown when the pointer is on a marker
# Each pair of position columns, and its frame. That of lon and lat is the table's own, or else the map's.
_POSITIONS: dict[tuple[str, ...], str | None] = {
    ("lon", "lat"): None,
    ("ra", "dec"): "equatorial",
    ("glon", "glat"): "galactic",
    ("l", "b"): "galactic",  # last, since these may be a luminosity and a magnitude
}


def read_markers(markers: Any, map_frame: str | None, target: str | None) -> tuple[list[dict[str, Any]], int]:
    """The first markers, each with its unit vector in the frame `target`, and how many were given."""
    if markers is None:
        return [], 0
    if hasattr(markers, "transform_to"):  # a SkyCoord
        vectors = directions(markers, None, None, target).reshape(-1, 3)
        return [_marker(vector, {}) for vector in vectors[:MOST_MARKERS]], len(vectors)

    table = _as_table(markers)
    spelt = {name.lower(): name for name in table.colnames}
    pair = tuple(table.colnames[column].lower() for column in position_columns(table.colnames))
    if not pair:
        choices = "; ".join(" and ".join(pair) for pair in _POSITIONS)
        raise InputError(f"the markers have no position columns: name two of them {choices}.")
    frame = _POSITIONS[pair] or table.meta.get("frame") or table.meta.get("FRAME") or map_frame
    lon, lat = (degrees(f"the markers' {spelt[name]}", table[spelt[name]]) for name in pair)
    vectors = directions(lon, lat, frame, target)

    shown = table[:MOST_MARKERS]
    labels = [name for lower, name in spelt.items() if lower in ("name", "kind")]
    details = [name for lower, name in spelt.items() if lower not in ("name", "kind", *pair)]
    texts = {name: list(map(_text, shown[name])) for name in [*labels, *details[:_MOST_DETAILS]]}
    rows = [{name: column[row] for name, column in texts.items()} for row in range(len(shown))]
    return [_marker(vector, row) for vector, row in zip(vectors, rows, strict=False)], len(table)


def position_columns(names: Sequence[str]) -> tuple[int, ...]:
    """Where the longitude and the latitude stand among a table's columns, or nothing if they do not."""
    lower = [name.lower() for name in names]
    return next((tuple(map(lower.index, pair)) for pair in _POSITIONS if set(pair) <= set(lower)), ())


def _as_table(markers: Any) -> Any:
    from astropy.table import Table  # slow to import

    try:
        return Table.from_pandas(markers) if hasattr(markers, "isnull") else Table(markers, copy=False)
    except (TypeError, ValueError):
        raise InputError(
            "markers is not a table: give an astropy or pandas one, a dict of columns or a SkyCoord."
        ) from None


def _marker(vector: np.ndarray, row: dict[str, str]) -> dict[str, Any]:
    labels = {name.lower(): text for name, text in row.items()}
    details = [
        f"{name} {text}" for name, text in row.items() if name.lower() not in ("name", "kind") and text
    ]
    return {
        "vector": vector.round(9).tolist(),
        "name": labels.get("name", ""),
        "kind": labels.get("kind", ""),
        "details": ", ".join(details),
    }


def _text(value: Any) -> str:
    if value is np.ma.masked:
        return ""
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace").strip()
    return f"{value:.3g}" if isinstance(value, float | np.floating) else str(value).strip()
