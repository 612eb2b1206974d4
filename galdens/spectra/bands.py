"""Band powers, with all that a likelihood needs."""

import math
from dataclasses import dataclass
from itertools import combinations_with_replacement
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import NDArray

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
    mock : bool
        Whether any of the galaxies are simulated. A SACC file says so.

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
    mock: bool = False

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
        windows, theory_windows = self.windows[rows], self.theory_windows[rows]
        return Bands(self.edges, self.mean[rows], covariance, windows, theory_windows, self.mock)

    def write_sacc(
        self,
        path: str | PathLike[str],
        redshifts: Any = None,
        *,
        data_type: str = "standard",
        overwrite: bool = False,
    ) -> None:
        """Save as a SACC file, for a likelihood code. The tracers are "galaxies_0" and so on.

        The file's windows are `theory_windows`, each divided by its sum, as firecrown assumes. Its means
        and covariance are divided to match, so a fit to the file is the fit to these bandpowers.

        Parameters
        ----------
        path : path
            A name that ends in ".hdf5" or ".h5" gives HDF5, and any other FITS. ".gz" may follow.
        redshifts : path, table or list
            The redshift distributions, which a likelihood code needs for its theory: a table with z and a
            column for each tracer, or a list with a table or a pair (z, dN/dz) for each tracer.
        data_type : "standard" or "cl_00"
            SACC's standard names, such as "galaxy_density_cl", which firecrown reads, or Cosmotheka's.
        """
        from galdens.io.results.sacc_file import write_sacc

        write_sacc(self, path, redshifts, data_type=data_type, overwrite=overwrite)

    def __repr__(self) -> str:
        spectra = f" for each of {len(self.pairs)} spectra" * (len(self.pairs) > 1)
        return f"<Bands: {len(self.edges) - 1} from ℓ = {self.edges[0]} to {self.edges[-1] - 1}{spectra}>"
