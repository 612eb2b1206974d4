"""Figures in one style, legible at a journal's column width.

Each function draws on the axes that it is given, or on a new figure, and returns the figure. A new
figure is not registered with pyplot: a notebook shows it, and a script saves it.
"""

from galdens.plots.checks import plot_calibration, plot_dipole, plot_trend
from galdens.plots.curves import plot_bands, plot_spectra
from galdens.plots.maps import plot_map, plot_maps
from galdens.plots.slices import plot_slice
from galdens.plots.style import STYLE, mark_mock, panels, save_figure
from galdens.plots.summaries import plot_joint, plot_result, plot_survey

__all__ = [
    "STYLE",
    "mark_mock",
    "panels",
    "plot_bands",
    "plot_calibration",
    "plot_dipole",
    "plot_joint",
    "plot_map",
    "plot_maps",
    "plot_result",
    "plot_slice",
    "plot_spectra",
    "plot_survey",
    "plot_trend",
    "save_figure",
]
