"""`explore`, and the viewer that it returns: a widget in a notebook, or one HTML file."""

import base64
import html
import json
import re
from importlib.resources import files
from os import PathLike
from string import Template
from typing import Any

import anywidget
import numpy as np
import traitlets

from galdens.errors import InputError, check_choice, check_number
from galdens.io.atomic import atomic_path
from galdens.places import directions
from galdens.plots.maps import plot_map
from galdens.plots.style import drawing_on, to_png
from galdens.survey import FRAMES
from galdens.viewer.markers import read_markers
from galdens.viewer.scene import COMMON_FRAME, build_scene
from galdens.viewer.tracers import Tracer, gather

# Each imports only from those before it.
_SCRIPTS = (
    "healpix",
    "camera",
    "maps",
    "painter",
    "overlay",
    "gestures",
    "panel",
    "readout",
    "controls",
    "viewer",
)
_BASE64_GROWTH = 4 / 3
_BYTES_TO_DESCRIBE = 100  # a map, in the scene's JSON
_BYTES_OF_COLOURS = 6000  # and of the frames


def _static(name: str) -> str:
    return (files("galdens.viewer") / "static" / name).read_text("utf-8")


def _joined_scripts() -> str:
    """The scripts as one module, since neither a notebook nor a lone file can serve their imports."""
    return "\n".join(re.sub(r"^import [^;]*;\n", "", _static(f"{name}.js"), flags=re.M) for name in _SCRIPTS)


class SkyViewer(anywidget.AnyWidget):
    """A live sky, as `explore` makes it. A notebook shows it when it is on a cell's last line."""

    _esm = _joined_scripts()
    _css = _static("viewer.css")
    _scene = traitlets.Dict().tag(sync=True)
    _data = traitlets.Bytes().tag(sync=True)

    def __init__(self, scene: dict[str, Any], data: bytes, first: Tracer) -> None:
        super().__init__(_scene=scene, _data=data)
        self._first = first

    @property
    def notes(self) -> list[str]:
        """What was left out to keep within `max_megabytes`, a phrase each. The viewer shows them too."""
        notes = [note for tracer in self._scene["tracers"] for note in tracer["leftOut"]]
        return list(dict.fromkeys(notes))

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the viewer as one HTML file, which needs nothing but a browser."""
        with atomic_path(path, overwrite) as temporary:
            temporary.write_text(self._page(), "utf-8")

    def _page(self) -> str:
        is_mock = any(tracer["mock"] for tracer in self._scene["tracers"])
        title = (self._scene["title"] or "A map of the sky") + (" (MOCK)" if is_mock else "")
        return Template(_static("page.html")).substitute(
            title=html.escape(title),
            style=_static("viewer.css"),
            script=_joined_scripts(),
            scene=_as_json(self._scene),
            data=base64.b64encode(self._data).decode(),
        )

    def _repr_mimebundle_(self, **options: Any) -> Any:
        """The live view, and a small still for a reader who has no kernel. A notebook stores only that."""
        bundle = super()._repr_mimebundle_(**options)
        assert bundle is not None
        bundle[0]["image/png"] = base64.b64encode(_still(self._first)).decode()
        return bundle

    def __repr__(self) -> str:
        return f"<SkyViewer of {self._scene['title']!r}: show it in a notebook, or call .save('sky.html')>"


def explore(
    result: Any,
    survey: Any = None,
    *,
    markers: Any = None,
    frame: str | None = None,
    zoom: tuple[float, float, float] | None = None,
    max_megabytes: float = 20,
) -> SkyViewer:
    """A sky that turns and zooms down to single pixels, and plays the samples as a film.

    It needs no network and, once it is drawn, no kernel.

    Parameters
    ----------
    result
        A `Reconstruction`, a `JointReconstruction`, a `Survey`, a `SkyMap` or a RING map. A list of these, or
        a dict that names them, gives a choice of tracer.
    survey : Survey, or a list with one for each tracer
        It adds the counts. A plain map takes its frame and its mask from it, and whether it is a mock.
    markers : table or SkyCoord
        Places to mark, such as those of `find_structures`. A table needs the columns `lon` and `lat`, which
        are in the map's frame, or `l` and `b`, or `ra` and `dec`. A column `name` labels them.
    frame : "galactic", "equatorial", "ecliptic" or None
        The frame of a map that states none. The viewer opens in Galactic coordinates, and offers the others.
    zoom : (longitude, latitude, side)
        Open on this place, with a view this wide, in degrees of the coordinates shown.
    max_megabytes : float
        The most that the viewer may take, in the browser or as a file. To fit, it keeps fewer samples, and
        then makes the samples and the maps coarser. It says what it left out.

    Returns
    -------
    SkyViewer
        ``.save("sky.html")`` writes it as one file.

    Examples
    --------
    >>> import galdens
    >>> survey = galdens.simulate.mock_survey(16, rng=0).survey
    >>> viewer = explore(galdens.wiener_filter(survey, draws=10, rng=0), survey)
    >>> viewer.notes
    []
    """
    megabytes = check_number("max_megabytes", max_megabytes, 0, strict=True)
    if frame is not None:
        check_choice("frame", frame, FRAMES)
    tracers = gather(result, survey, frame)
    first = tracers.each[0]
    common_frame = first.frame and COMMON_FRAME
    places, given = read_markers(markers, first.frame, common_frame)

    maps = sum(len(tracer.draws) + 8 for tracer in tracers.each)  # a tracer's stills and notes count as 8
    text = len((SkyViewer._esm + SkyViewer._css + _static("page.html") + _as_json(places)).encode())
    text += 2 * sum(len(_as_json(tracer.name)) for tracer in tracers.each) + len(html.escape(first.name))
    text += maps * _BYTES_TO_DESCRIBE + _BYTES_OF_COLOURS
    scene, data = build_scene(tracers.each, (megabytes * 1e6 - text) / _BASE64_GROWTH)

    for number, described in enumerate(scene["tracers"]):
        described["name"] = described["name"] or (f"Tracer {number}" if len(tracers.each) > 1 else "")
        if len(places) < given:
            described["leftOut"].append(f"the first {len(places):,} of the {given:,} markers are kept")
    scene |= {
        "title": "" if len(tracers.each) > 1 else first.name,
        "areShells": tracers.are_shells,
        "markers": places,
        "opening": _opening(zoom),
    }
    return SkyViewer(_as_valid_text(scene), data, first)


def _opening(zoom: Any) -> dict[str, Any] | None:
    if zoom is None:
        return None
    if np.shape(zoom) != (3,):
        raise InputError(f"zoom is {zoom!r}: give (longitude, latitude, side), in degrees.")
    side = check_number("the zoom's side", zoom[2], 0, 360, strict=True)
    return {"vector": directions(zoom[0], zoom[1], None, None).tolist(), "side": float(np.radians(side))}


def _as_json(value: Any) -> str:
    """JSON that can stand inside a page's <script>, whatever text it holds."""
    return json.dumps(value, separators=(",", ":")).replace("<", r"\u003c")


def _as_valid_text(scene: dict[str, Any]) -> dict[str, Any]:
    """The scene without the lone surrogates of a file's name that is not UTF-8, which cannot be sent."""
    return json.loads(json.dumps(scene, ensure_ascii=False).encode("utf-8", "replace"))


def _still(tracer: Tracer) -> bytes:
    """The map on which the viewer opens, as a small picture."""
    if tracer.values is not None:
        values, label = tracer.values, ""
    elif tracer.result is not None:
        values, label = tracer.result.mean, "overdensity δ"
    else:
        assert tracer.survey is not None
        values, label = np.where(tracer.survey.observed, tracer.survey.counts, np.nan), "galaxies in a pixel"
    title = "A still of the viewer. Run this cell to turn and zoom it."
    with drawing_on(None, width=4.4, height=3.1) as (figure, ax):
        plot_map(values, ax=ax, title=title, source=tracer, label=label, outline=tracer.observed)
    return to_png(figure, compact=True)
