"""The paper's two figures, at the width of a journal's column."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from galdens.errors import check_integer
from galdens.plots import plot_maps, plot_spectra
from galdens.plots.style import BLUE, COLUMN, GREEN, drawing_on
from galdens.result import Reconstruction
from galdens.spectra import band_edges, band_powers
from galdens.sphere import low_pass
from galdens.survey import Survey

_THIN = {"linewidth": 0.7, "linestyle": "--"}
_CURVES: dict[str, tuple[str, dict[str, Any]]] = {
    "theory": ("theory", {"color": GREEN, "linewidth": 2}),
    "m1_estimate": ("M1, estimate (no shot noise)", {"color": "black", "linewidth": 1, "zorder": 3}),
    "m2_map": ("M2, map (keeps shot noise)", {"color": BLUE, "linewidth": 1}),
    "m1_map": ("M1, map (denoised)", {"color": "black", **_THIN}),
    "m2_estimate": ("M2, estimate (no shot noise)", {"color": BLUE, **_THIN}),
}


def figure1(
    survey: Survey,
    m1: Reconstruction,
    m2: Reconstruction,
    *,
    imputation: int = 0,
    lmax: int = 200,
    axes: Sequence[Axes] | None = None,
) -> Figure:
    """The noisy map, one imputation of M1, and M2, without their harmonics above `lmax`."""
    draw = m1.draws[check_integer("imputation", imputation, 0, len(m1.draws) - 1)]
    lmax = min(check_integer("the ℓ cut", lmax, 1), 2 * survey.nside)
    # Weighting by the completeness keeps the noise of barely observed pixels from spreading.
    weighted = np.nan_to_num(survey.overdensity) * survey.completeness / survey.completeness.max()
    maps = {
        "data, with the mask in grey": np.where(survey.observed, low_pass(weighted, lmax), np.nan),
        "M1: data augmentation": low_pass(draw, lmax),
        "M2: sparse inpainting": low_pass(m2.mean, lmax),
    }
    with drawing_on(axes, 3, width=COLUMN, height=6.1) as (figure, grid):
        plot_maps(maps, axes=grid, source=survey, label=f"overdensity δ, ℓ ≤ {lmax}", coordinates=True)
        grid[0].set_title(f"{survey.name} {grid[0].get_title()}".strip(), parse_math=False)
    return figure


def figure2(survey: Survey, spectra: Mapping[str, NDArray], *, axes: Sequence[Axes] | None = None) -> Figure:
    """Theory and the `four_spectra` for the first 100 modes, above their ratio to theory in bands."""
    lmax = min(100, 2 * survey.nside)
    with drawing_on(axes, 2, width=COLUMN, height=3.9, sharex=True, height_ratios=(2.3, 1)) as (figure, grid):
        top, bottom = grid
        curves = {label: spectra[name][: lmax + 1] for name, (label, _) in _CURVES.items()}
        plot_spectra(curves, ax=top, source=survey, styles=dict(_CURVES.values()))
        top.set_title(f"{survey.name} power spectrum".strip(), parse_math=False)
        top.set_xlabel("")
        edges = band_edges(lmax, lmin=2, ratio=1.3)
        ell, theory = band_powers([np.arange(lmax + 1), curves["theory"]], edges)
        for label, style in _CURVES.values():
            bottom.plot(ell, band_powers(curves[label], edges) / theory, **style)
        bottom.set(xlabel="multipole ℓ", ylabel="over theory", ylim=(0, None))
        if survey.name == "2MPZ":  # the figure travels without its notebook
            note = "This map counts close galaxies once, which lowers its power."
            bottom.text(0.02, 0.03, note, transform=bottom.transAxes, size=5.5, color="0.35", in_layout=False)
        top.set_xlim(1, lmax)
    return figure
