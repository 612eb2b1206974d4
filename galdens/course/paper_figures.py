"""The paper's two figures, at the width of a journal's column."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from galdens.errors import check_integer
from galdens.plots import plot_maps, plot_spectra
from galdens.plots.style import BLUE, COLUMN, GREEN, ORANGE, drawing_on
from galdens.result import Reconstruction
from galdens.spectra.tools import band_edges, band_powers
from galdens.sphere.transforms import low_pass
from galdens.survey import Survey

__all__ = ["figure1", "figure2"]

_ESTIMATE = {"linewidth": 0.8, "linestyle": "--"}
_CURVES: dict[str, tuple[str, dict[str, Any]]] = {
    "theory": ("theory", {"color": GREEN, "linewidth": 2}),
    "m1_map": ("M1, map", {"color": "black", "linewidth": 1, "zorder": 3}),
    "m2_map": ("M2, map", {"color": BLUE, "linewidth": 1}),
    "m2_hard_map": ("hard M2, map", {"color": ORANGE, "linewidth": 1}),
    "m1_estimate": ("M1, estimate", {"color": "black", "zorder": 3, **_ESTIMATE}),
    "m2_estimate": ("M2, estimate", {"color": BLUE, **_ESTIMATE}),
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
    variant = f", {m2.parameters['threshold']} threshold" if "threshold" in m2.parameters else ""
    maps = {
        "data, with the mask in grey": np.where(survey.observed, low_pass(weighted, lmax), np.nan),
        "M1: data augmentation": low_pass(draw, lmax),
        f"M2: sparse inpainting{variant}": low_pass(m2.mean, lmax),
    }
    with drawing_on(axes, 3, width=COLUMN, height=6.4) as (figure, grid):
        plot_maps(maps, axes=grid, source=survey, label=f"overdensity δ, ℓ ≤ {lmax}", coordinates=True)
        grid[0].set_title(f"{survey.name} {grid[0].get_title()}".strip(), parse_math=False)
    return figure


def figure2(survey: Survey, spectra: Mapping[str, NDArray], *, axes: Sequence[Axes] | None = None) -> Figure:
    """Theory and the `four_spectra` for the first 100 modes, above their ratio to theory in bands.

    Maps are solid and estimates dashed. `spectra` may also hold "m2_hard_map", for M2's other variant.
    """
    drawn = {name: curve for name, curve in _CURVES.items() if name in spectra}
    lmax = min(100, 2 * survey.nside)
    with drawing_on(axes, 2, width=COLUMN, height=3.9, sharex=True, height_ratios=(2.3, 1)) as (figure, grid):
        top, bottom = grid
        curves = {label: spectra[name][: lmax + 1] for name, (label, _) in drawn.items()}
        plot_spectra(curves, ax=top, source=survey, styles=dict(drawn.values()))
        top.set_title(f"{survey.name} power spectrum".strip(), parse_math=False)
        top.set_xlabel("")
        edges = band_edges(lmax, lmin=2, ratio=1.3)
        ell, theory = band_powers([np.arange(lmax + 1), curves["theory"]], edges)
        for label, style in drawn.values():
            bottom.plot(ell, band_powers(curves[label], edges) / theory, **style)
        bottom.set(xlabel="multipole ℓ", ylabel="over theory", ylim=(0, None))
        if survey.name == "2MPZ":  # the figure travels without its notebook
            note = "This map counts close galaxies once, and its theory is too high."
            bottom.text(0.02, 0.03, note, transform=bottom.transAxes, size=5.5, color="0.35", in_layout=False)
        top.set_xlim(1, lmax)
    return figure
