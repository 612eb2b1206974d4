"""Pictures of HEALPix maps."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Ellipse
from numpy.typing import ArrayLike, NDArray

from galdens.errors import InputError, check_integer, check_number
from galdens.plots.projections import Zoom, close_up, mollweide, shown_frame, whole_sky
from galdens.plots.style import COLUMN, GREY, PAGE, Source, drawing_on, mark_mock
from galdens.plots.text import drawable, keep_as_text
from galdens.survey import blanks_as_nan, nside_of

_CLIPPED = 0.005  # the share of the pixels beyond each end of a default colour scale
_WIDEST_ZOOM = 250  # degrees: the corners of a wider square would pass the antipode
_TITLE_HEIGHT, _BAR_HEIGHT = 0.3, 0.65  # inches
_SYMBOLS: dict[str | None, str] = {"galactic": "l, b = ", "equatorial": "RA, Dec = ", "ecliptic": "λ, β = "}


def plot_map(values: ArrayLike, *, ax: Axes | None = None, title: str = "", **options: Any) -> Figure:
    """Draw one RING map, (npix,), with its colour bar. `options` are those of `plot_maps`."""
    return plot_maps({title: values}, axes=None if ax is None else [ax], **options)


def plot_maps(
    maps: Mapping[str, ArrayLike],
    *,
    axes: Sequence[Axes] | None = None,
    columns: int = 1,
    source: Source = None,
    label: str = "overdensity δ",
    limits: tuple[float, float] | None = None,
    cmap: str = "magma",
    outline: ArrayLike | None = None,
    zoom: Zoom | None = None,
    coordinates: bool = False,
    rotate: bool = True,
) -> Figure:
    """Draw maps on one colour scale, in Mollweide's projection. NaN and UNSEEN pixels are grey.

    Parameters
    ----------
    maps : dict
        A title for each RING map, (npix,).
    axes, columns
        An axis for each map, or else the number of columns of a new figure.
    source : Survey or Reconstruction
        What the maps were made from. If its frame is known, they are shown in Galactic
        coordinates. If it is a mock, they say so.
    label, limits, cmap
        The colour bar's text, ends and colours. By default the ends leave out the extreme 0.5% of the view.
    outline : (npix,) boolean array
        A region whose edge is drawn, such as `survey.observed`.
    zoom : (longitude, latitude, side)
        Show only the square of this centre and side, in degrees of the coordinates shown.
    coordinates : bool
        Whether to draw and label a grid over the whole sky.
    rotate : bool
        If false, the maps are shown in the frame of `source`, and not in Galactic coordinates.
    """
    checked = {title: _checked(values) for title, values in maps.items()}
    if not checked or (axes is not None and np.size(np.array(axes)) != len(checked)):
        raise InputError(f"there are {len(checked)} maps: give at least one, and one axis for each.")
    if zoom is not None:
        side = check_number("the zoom's side", zoom[2], 0, _WIDEST_ZOOM, strict=True)
        zoom = (float(zoom[0]), float(zoom[1]), side)
    region = None if outline is None else _checked(outline)
    frame = None if source is None else source.frame
    shown = shown_frame(frame) if rotate else frame
    in_view = list(checked.values())
    if zoom is not None:
        in_view = [sky[close_up(nside_of(sky), frame if rotate else None, zoom)].ravel() for sky in in_view]
    scale = ScalarMappable(Normalize(*(limits or colour_limits(in_view))), cmap)

    rows = math.ceil(len(checked) / check_integer("columns", columns, 1))
    width, height = _figure_size(rows, columns, zoomed=zoom is not None)
    with drawing_on(axes, rows, columns, width=width, height=height) as (figure, grid):
        used, spare = np.split(np.ravel(grid), [len(checked)])
        for ax, (title, values) in zip(used, checked.items(), strict=True):
            _draw(ax, values, frame if rotate else None, zoom, scale, region)
            _name_coordinates(ax, shown, zoom)
            if coordinates and not zoom:
                _draw_grid(ax)
            keep_as_text(ax.set_title(drawable(title)))
            mark_mock(ax, source)
        for ax in spare:
            ax.remove()
        _colour_bar(list(used), scale, label, in_view, coordinates)
    return figure


def _figure_size(rows: int, columns: int, *, zoomed: bool) -> tuple[float, float]:
    """In inches. A stack of maps, or one close-up, fits a journal's column."""
    width = COLUMN if columns == 1 and (rows > 1 or zoomed) else PAGE
    aspect = 0.5  # of Mollweide's ellipse
    if zoomed:
        aspect = 0.9 if columns == 1 else 0.95  # a square, less its tick labels
    return width, rows * (width / columns * aspect + _TITLE_HEIGHT) + _BAR_HEIGHT


def _checked(values: ArrayLike) -> NDArray[np.float64]:
    sky = blanks_as_nan(values)
    nside_of(sky)
    return sky


def colour_limits(maps: list[NDArray]) -> tuple[float, float]:
    """The ends of a colour scale that leaves out the most extreme pixels."""
    finite = np.concatenate([sky[np.isfinite(sky)] for sky in maps])
    if finite.size == 0:
        return 0, 1
    low, high = np.quantile(finite, [_CLIPPED, 1 - _CLIPPED])
    if low == high:  # a sparse or a constant map
        low, high = finite.min(), finite.max()
    return (low, high) if high > low else (low, low + 1)


def _draw(
    ax: Axes, values: NDArray, frame: str | None, zoom: Zoom | None, scale: ScalarMappable, region: Any
) -> None:
    def pixels(sky: NDArray) -> NDArray[np.int64]:
        return close_up(nside_of(sky), frame, zoom) if zoom else whole_sky(nside_of(sky), frame)

    colours = scale.cmap.with_extremes(bad=GREY)(scale.norm(np.ma.masked_invalid(values)), bytes=True)
    transparent = np.array([255, 255, 255, 0], np.uint8)  # for the pixel -1, which is outside the sky
    picture = np.vstack([colours, transparent])[pixels(values)]
    x, y = (-zoom[2] / 2, zoom[2] / 2) if zoom else (2, 1)
    ax.imshow(picture, origin="lower", extent=(-x, x, -y, y), interpolation="nearest")
    if region is not None and 0 < np.mean(region > 0) < 1:
        inside: Any = np.ma.array((region > 0)[pixels(region)], float, mask=pixels(region) < 0)
        if inside.min() < inside.max():
            ax.contour(inside, [0.5], colors="white", linewidths=0.6, origin="lower", extent=(-x, x, -y, y))
    ax.set(xlim=(-x, x), ylim=(-y, y))  # an outline would widen them, and shift the map among its neighbours
    if zoom:
        ax.locator_params(nbins=4)
        return
    ax.add_patch(Ellipse((0, 0), 4, 2, fill=False, edgecolor="0.3", linewidth=0.5, clip_on=False))
    ax.set_axis_off()


def _name_coordinates(ax: Axes, shown: str | None, zoom: Zoom | None) -> None:
    if zoom:
        symbols = _SYMBOLS.get(shown, "")
        ax.set_xlabel(f"degrees from {symbols}{zoom[0]:g}°, {zoom[1]:g}°", size="small")
    else:
        name = (shown or "").capitalize()
        ax.text(2, -1, name, size=6, color="0.35", ha="right", va="bottom", in_layout=False)


def _draw_grid(ax: Axes) -> None:
    line: dict[str, Any] = {
        "color": "white",
        "linewidth": 0.3,
        "alpha": 0.35,
        "scalex": False,
        "scaley": False,
    }
    font: dict[str, Any] = {"size": 6, "va": "center"}
    span = np.linspace(-0.9999, 0.9999, 90)
    for longitude in (120, 60, 0, 300, 240):
        ax.plot(*mollweide(np.full(90, longitude), 90 * span), **line)
        # The label lies under the sky, plumb below the point where its meridian crosses the equator.
        across = float(mollweide(np.array(longitude), np.array(0))[0])
        rim = -math.sqrt(1 - across**2 / 4)
        ax.add_line(Line2D([across] * 2, [rim, -1.04], color="0.3", linewidth=0.3, clip_on=False))
        ax.text(across, -1.12, f"{longitude}°", ha="center", **font)
    for latitude in (-60, -30, 0, 30, 60):
        x, y = mollweide(180 * span, np.full(90, latitude))
        ax.plot(x, y, **line)
        clearance = 0.04 + latitude**2 / 20000  # more where the rim slants over the label
        ax.text(x.min() - clearance, y[0], f"{latitude}°".replace("-", "−"), ha="right", **font)


def _colour_bar(
    axes: list[Axes], scale: ScalarMappable, label: str, maps: list[NDArray], ruled: bool
) -> None:
    """One bar under the maps, pointed at an end that some values pass."""
    below = any(np.any(sky < scale.norm.vmin) for sky in maps)
    above = any(np.any(sky > scale.norm.vmax) for sky in maps)
    ends = {(False, False): "neither", (True, False): "min", (False, True): "max", (True, True): "both"}
    extend = ends[below, above]
    options: dict[str, Any] = {"orientation": "horizontal", "label": drawable(label), "extend": extend}
    if len(axes) == 1:
        shift = -0.09  # in heights of the map, to clear what stands under it
        if axes[0].axison:
            shift = -0.3
        elif ruled:
            shift = -0.17
        bar = axes[0].figure.colorbar(scale, cax=axes[0].inset_axes((0.15, shift, 0.7, 0.045)), **options)
    else:
        bar = axes[0].figure.colorbar(scale, ax=axes, shrink=0.6, aspect=35, pad=0.02, **options)
    keep_as_text(bar.ax.xaxis.label)
    bar.ax.xaxis.set_major_locator(mpl.ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
