"""Plane slices through a result in three dimensions."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from numpy.typing import NDArray

from galdens.catalogue import Catalogue
from galdens.errors import InputError, check_choice, check_integer, check_number
from galdens.plots.style import COLUMN, PAGE, SKY, drawing_on, mark_mock
from galdens.plots.text import drawable, keep_as_text
from galdens.result import JointReconstruction
from galdens.volume import common_name, density_on_grid, edges_of, into_frame, positions

_PLANES = ("xy", "xz", "yz")
_PREFIXES = {
    "supergalactic": "SG",
    "galactic": "Galactic ",
    "equatorial": "equatorial ",
    "ecliptic": "ecliptic ",
}
_POINTS = 240  # along a side
_DENSITIES = (0.1, 15)  # the ends of the colour scale of 1 + δ
_LABELS = {"mean": "density 1 + δ", "std": "error of δ", "probability": "probability that δ > 0"}


def plot_slice(
    volume: JointReconstruction,
    plane: str = "xy",
    offset: float = 0.0,
    *,
    frame: str | None = "supergalactic",
    show: str | int = "mean",
    galaxies: Catalogue | None = None,
    thickness: float = 8.0,
    limits: tuple[float, float] | None = None,
    colour_bar: bool = True,
    ax: Axes | None = None,
) -> Figure:
    """Draw a plane slice through shells with distances: by default, the supergalactic plane.

    A white line bounds what the survey did not observe.

    Parameters
    ----------
    plane, offset
        "xy", "xz" or "yz", and the third coordinate in Mpc/h. With `frame="galactic"`, "xy" is the plane
        of the Milky Way.
    frame : "supergalactic", "galactic", "equatorial", "ecliptic" or None
        The frame of the axes. None takes the result's own.
    show : "mean", "std", "probability" or int
        The mean density, its error, the share of the samples in which δ > 0, or the sample of this number.
    galaxies, thickness
        A catalogue with redshifts. Its galaxies in a slab of this thickness in Mpc/h are drawn as dots.
    limits, colour_bar
        The ends of the colour scale, and whether to draw it.
    """
    edges = edges_of(volume)
    across = ["xyz".index(name) for name in check_choice("plane", plane, _PLANES)]
    normal = 3 - sum(across)
    offset = check_number("offset", offset, -edges[-1], edges[-1], strict=True)
    axes = [np.linspace(-edges[-1], edges[-1], _POINTS)] * 3
    axes[normal] = np.array([offset])
    found = density_on_grid(volume, axes, frame, with_draws=show not in ("mean", "std"))
    values, label, colours = _picture(found, show, limits)

    with drawing_on(ax, width=COLUMN * 1.3, height=COLUMN * 1.1) as (figure, ax):
        extent = (-edges[-1], edges[-1]) * 2
        image = ax.imshow(values.squeeze(normal).T, origin="lower", extent=extent, **colours)
        observed: Any = np.ma.array(found.observed, float, mask=np.isnan(found.mean)).squeeze(normal).T
        if observed.count() and observed.min() < observed.max():
            line = "0.2" if show == "probability" else "white"
            ax.contour(observed, [0.5], colors=line, linewidths=0.5, origin="lower", extent=extent)
        if galaxies is not None:
            places = _in_slab(galaxies, frame or volume[0].frame, normal, offset, thickness, edges)
            ax.scatter(*places[:, across].T, s=0.7, color=SKY, linewidths=0, rasterized=True)

        prefix = _PREFIXES.get(frame or volume[0].frame or "", "")
        names = [prefix + name for name in "XYZ"]
        ax.set(xlabel=f"{names[across[0]]}, Mpc/h", ylabel=f"{names[across[1]]}, Mpc/h")
        title = ", ".join(filter(None, [drawable(common_name(volume)), f"{names[normal]} = {offset:g}"]))
        keep_as_text(ax.set_title(title))
        mark_mock(ax, volume)
        if colour_bar:
            bar = figure.colorbar(image, ax=ax, label=label, shrink=0.8, format="%g")
            if isinstance(image.norm, LogNorm):
                bar.locator = LogLocator(subs=(1, 2, 5))
                bar.minorticks_off()
    return figure


def three_slices(volume: JointReconstruction, *, rotate: bool) -> Figure:
    """The mean in the three planes through the observer: supergalactic ones, or without `rotate` its own."""
    frame = "supergalactic" if rotate and volume[0].frame else None
    with drawing_on(None, 1, 3, width=1.3 * PAGE, height=2.9) as (figure, axes):
        for plane, ax in zip(_PLANES, axes, strict=True):
            plot_slice(volume, plane, frame=frame, colour_bar=ax is axes[-1], ax=ax)
    return figure


def _picture(found: Any, show: str | int, limits: tuple[float, float] | None) -> tuple[NDArray, str, dict]:
    """The values to draw, their label, and the keywords of their colours."""
    low, high = limits or _DENSITIES
    density = {"norm": LogNorm(low, high, clip=True), "cmap": "magma"}
    if show == "mean":
        return np.maximum(1 + found.mean, np.finfo(float).tiny), _LABELS["mean"], density
    if show == "std":
        return found.std, _LABELS["std"], {"norm": LogNorm(*(limits or (None, None))), "cmap": "viridis"}
    if not len(found.draws):
        raise InputError("the result has no samples: run with draws=50, or show the mean or std.")
    if isinstance(show, str):
        label = _LABELS[check_choice("show", show, _LABELS)]
        share = np.where(np.isnan(found.mean), np.nan, np.mean(found.draws > 0, axis=0))
        return share, label, {"norm": Normalize(*(limits or (0, 1))), "cmap": "RdBu_r"}
    sample = found.draws[check_integer("show", show, 0, len(found.draws) - 1)]
    return np.maximum(1 + sample, np.finfo(np.float32).tiny), f"{_LABELS['mean']} in sample {show}", density


def _in_slab(
    galaxies: Catalogue, frame: str | None, normal: int, offset: float, thickness: float, edges: NDArray
) -> NDArray:
    """The places (n, 3), in `frame`, of the galaxies that lie in the slab and in the shells."""
    places = positions(galaxies) @ into_frame(np.eye(3), frame, galaxies.frame).T
    distance = np.linalg.norm(places, axis=1)
    near = np.abs(places[:, normal] - offset) < check_number("thickness", thickness, 0) / 2
    return places[near & (distance >= edges[0]) & (distance <= edges[-1])]
