"""Plots of angular power spectra."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from numpy.typing import ArrayLike, NDArray

from galdens.errors import InputError
from galdens.plots.style import COLUMN, GREY, Source, drawing_on, mark_mock
from galdens.plots.text import add_legend, drawable, legend_label
from galdens.spectra.bands import Bands
from galdens.spectra.tools import band_powers, check_spectrum, padded

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def plot_spectra(
    spectra: Mapping[str, ArrayLike],
    *,
    ax: Axes | None = None,
    source: Source = None,
    edges: Sequence[int] | NDArray[np.integer] | None = None,
    styles: Mapping[str, Mapping[str, Any]] | None = None,
) -> Figure:
    """Draw spectra from ℓ = 1, on logarithmic axes. Values of 0 or less leave a gap in their curve.

    Parameters
    ----------
    spectra : dict
        A legend entry for each C_ℓ, (lmax + 1,).
    source : Survey or Reconstruction
        What the spectra were made from. If it is a mock, the plot says so.
    edges : array of int
        Draw the mean in each band edges[i] ≤ ℓ < edges[i + 1], and not each ℓ.
    styles : dict
        Keywords of `Axes.plot`, for any of the legend entries.
    """
    with drawing_on(ax, width=COLUMN, height=2.7) as (figure, axis):
        for name, spectrum in spectra.items():
            cl = np.asarray(spectrum, dtype=float)
            if cl.ndim != 1 or cl.size < 2:
                raise InputError(f"the spectrum {name!r} has shape {cl.shape}: give C_ℓ for ℓ = 0, 1, 2, ...")
            ell = np.arange(cl.size)
            x, y = (ell[1:], cl[1:]) if edges is None else band_powers([ell, cl], edges)
            style = {"label": legend_label(name), **(styles or {}).get(name, {})}
            axis.plot(x, np.where(y > 0, y, np.nan), **style)
        if not any(np.isfinite(line.get_ydata()).any() for line in axis.lines):
            axis.set(xlim=(1, 10), ylim=(1e-6, 1))
        axis.set(xscale="log", yscale="log", xlabel="multipole ℓ", ylabel=r"power $C_\ell$")
        _number_multipoles(axis)
        axis.yaxis.set_major_formatter(FuncFormatter(_power_of_ten))
        add_legend(axis, loc="lower left")
        mark_mock(axis, source)
    return figure


def plot_bands(
    bands: Bands,
    theory: ArrayLike | None = None,
    *,
    ax: Axes | None = None,
    source: Source = None,
    label: str = "bandpowers",
) -> Figure:
    """Draw one spectrum's bandpowers with their errors, as ℓ·C_ℓ on a linear axis, so that none is lost.

    `theory` is a spectrum of the pixelised δ, up to ℓ = 3·nside - 1, which is drawn through the windows.
    For a catalogue's bandpowers it is that of δ itself, and is 0 beyond its end.
    For several tracers, choose a spectrum with `bands.of(i, j)`.
    """
    if not isinstance(bands, Bands) or len(bands.pairs) > 1:
        raise InputError("plot_bands draws one spectrum: give result.bands, or joint.bands.of(i, j).")
    with drawing_on(ax, width=COLUMN, height=2.7) as (figure, axis):
        ell = bands.ell
        scale = 1e3 * ell
        axis.axhline(0, color=GREY, linewidth=0.6)
        style: dict[str, Any] = {"fmt": "o", "markersize": 3, "linewidth": 1, "label": legend_label(label)}
        axis.errorbar(ell, scale * bands.mean, scale * bands.std, **style)
        if theory is not None:
            length = bands.windows.shape[1]
            has_pixels = length < bands.theory_windows.shape[1]
            check_spectrum("theory", theory, length - 1 if has_pixels else bands.edges[-1] - 1, signed=True)
            expected = bands.windows @ padded(np.asarray(theory, float), length)
            axis.plot(ell, scale * expected, color="0.2", linewidth=0.9, label="theory")
        axis.set(xscale="log", xlabel="multipole ℓ", ylabel=r"$1000\,\ell\,C_\ell$")
        _number_multipoles(axis)
        if theory is None:  # a lone marker in a legend would pass for a bandpower
            axis.set_title(drawable(label), parse_math=False)
        else:
            add_legend(axis)
        mark_mock(axis, source)
    return figure


def _number_multipoles(axis: Axes) -> None:
    axis.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    axis.xaxis.set_major_formatter("{x:g}")
    axis.xaxis.set_minor_formatter(NullFormatter())


def _power_of_ten(value: float, _: int) -> str:
    """A tick's label in plain text, which draws much faster than mathtext."""
    mantissa, exponent = f"{value:.2e}".split("e")
    power = "10" + str(int(exponent)).translate(_SUPERSCRIPTS)
    return power if float(mantissa) == 1 else f"{float(mantissa):g}×{power}"
