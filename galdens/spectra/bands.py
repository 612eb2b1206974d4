"""Band powers, with all that a likelihood needs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from os import PathLike

import numpy as np
from numpy.typing import ArrayLike, NDArray

from galdens.errors import InputError
from galdens.spectra.tools import band_powers


@dataclass(frozen=True, eq=False, repr=False)
class Bands:
    r"""Estimates of the ensemble's spectrum, to compare with a theory.

    .. math:: \chi^2 = r^T \mathrm{covariance}^{-1} r, \qquad r = \mathrm{mean} - \mathrm{windows}\; C_\ell

    With several samples, each array runs through the bands of each of the `pairs` in turn.

    Attributes
    ----------
    edges : (bands + 1,) array
        Band i is edges[i] ≤ ℓ < edges[i + 1].
    mean : (p,) array
        The band powers of the pixelised δ, free of shot noise and of the templates.
    covariance : (p, p) array
        Their covariance, with cosmic variance, the field's skew and the templates' cost in it.
    windows : (p, 3·nside) array
        The expectation of `mean` is this times the spectrum of the pixelised δ.
    theory_windows : (p, 8·nside) array
        The same for the spectrum of δ itself: these hold the pixel window, and what pixels alias.

    Examples
    --------
    >>> import galdens
    >>> mock = galdens.simulate.mock_survey(8, mean_count=200, rng=0)
    >>> bands = galdens.sample_posterior(mock.survey, edges=[2, 8, 17], rng=0).bands
    >>> bool(np.all(np.abs(bands.mean - bands.windows @ mock.cl) < 3 * bands.std))
    True
    """

    edges: NDArray[np.int64]
    mean: NDArray[np.float64]
    covariance: NDArray[np.float64]
    windows: NDArray[np.float64]
    theory_windows: NDArray[np.float64]

    @property
    def std(self) -> NDArray[np.float64]:
        """Each band power's error, (p,). Bands are correlated, so fit with `covariance`."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def ell(self) -> NDArray[np.float64]:
        """The mean ℓ of each band's modes, (bands,)."""
        return band_powers(np.arange(self.edges[-1]), self.edges)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The samples of each spectrum: (0, 0), (0, 1), ..., (1, 1), ..."""
        samples = math.isqrt(2 * len(self.mean) // (len(self.edges) - 1))
        return list(combinations_with_replacement(range(samples), 2))

    def of(self, one: int, other: int) -> "Bands":
        """The bands of one auto- or cross-spectrum."""
        if (pair := (min(one, other), max(one, other))) not in self.pairs:
            raise InputError(f"there is no spectrum of the samples {pair}: choose from {self.pairs}.")
        count = len(self.edges) - 1
        rows = self.pairs.index(pair) * count + np.arange(count)
        covariance = self.covariance[np.ix_(rows, rows)]
        return Bands(self.edges, self.mean[rows], covariance, self.windows[rows], self.theory_windows[rows])

    def write_sacc(
        self,
        path: str | PathLike[str],
        redshifts: Sequence[tuple[ArrayLike, ArrayLike]] | None = None,
        *,
        overwrite: bool = False,
    ) -> None:
        """Save as a SACC file, whose windows are `theory_windows`. The tracers are "galaxies_0" and so on.

        `redshifts` holds a pair (z, dN/dz) for each sample, which a likelihood code needs for its theory.
        """
        from galdens.io.results.sacc_file import write_sacc

        write_sacc(self, path, redshifts, overwrite=overwrite)

    def __repr__(self) -> str:
        spectra = f" for each of {len(self.pairs)} spectra" * (len(self.pairs) > 1)
        return f"<Bands: {len(self.edges) - 1} from ℓ = {self.edges[0]} to {self.edges[-1] - 1}{spectra}>"


def check_redshifts(redshifts: Sequence[tuple[ArrayLike, ArrayLike]], samples: int) -> list[NDArray]:
    """Each sample's rows (z, dN/dz), if they are a redshift distribution."""
    try:
        tables = [np.array(pair, dtype=float) for pair in redshifts]
    except (TypeError, ValueError):
        tables = []
    if len(tables) != samples or any(each.ndim != 2 or len(each) != 2 or each.size < 4 for each in tables):
        raise InputError(
            f"redshifts must hold a pair (z, dN/dz) of equal lengths for each sample: give {samples}."
        )
    for z, density in tables:
        if not (
            np.isfinite([z, density]).all() and (np.diff(z) > 0).all() and density.min() >= 0 < density.sum()
        ):
            raise InputError("a redshift distribution is not one: give rising z, and a finite dN/dz ≥ 0.")
    return tables
