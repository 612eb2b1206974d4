"""Bandpowers, with all that a likelihood needs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import combinations_with_replacement
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from galdens.errors import InputError
from galdens.spectra.fitting import AmplitudeFit, fit_amplitude
from galdens.spectra.tools import band_powers


class MapLabel(NamedTuple):
    """What `Bands` keep of an outside map."""

    name: str
    quantity: str
    unit: str = ""


@dataclass(frozen=True, eq=False, repr=False)
class Bands:
    r"""Pseudo-C_ℓ bandpowers: estimates of the ensemble's spectrum, to compare with a theory.

    .. math:: \chi^2 = r^T \mathrm{covariance}^{-1} r, \qquad r = \mathrm{mean} - \mathrm{windows}\; C_\ell

    With several tracers, each array runs through the bands of each of the `pairs` in turn.

    Attributes
    ----------
    edges : (bands + 1,) array
        Band i is edges[i] ≤ ℓ < edges[i + 1].
    mean : (p,) array
        The bandpowers, free of noise, templates and beams. Those of surveys are of the pixelised maps.
    covariance : (p, p) array
        Their covariance, with cosmic variance, its non-Gaussian part and the templates' cost in it.
    windows : (p, 3·nside) array
        The expectation of `mean` is this times the spectrum of the pixelised maps.
    theory_windows : (p, 8·nside) array
        The same for the spectrum of the fields themselves, with the pixel window and its aliasing.
        Catalogues have no pixels, so both their windows are these, and reach 8 times the last band or more.
    mock : bool
        Whether any of the data are simulated. A SACC file says so.
    pairs : list of (int, int)
        The tracers of each spectrum: (0, 0), (0, 1), ..., (1, 1), ... The galaxy samples come first,
        and then any outside maps. Two outside maps have no spectrum, since their noise is unknown,
        and neither have two tracers with no sky in common.
    maps : tuple
        The `name` and the `quantity` of each outside map.
    lengths : list of int
        The number of bands of each spectrum. One with an outside map ends where the map's resolution does.

    Examples
    --------
    >>> import galdens
    >>> mock = galdens.simulate.mock_survey(8, mean_count=200, rng=0)
    >>> bands = galdens.measure_bands(mock.survey, edges=[2, 8, 17], rng=0)
    >>> bool(np.all(np.abs(bands.mean - bands.windows @ mock.cl) < 3 * bands.std))
    True
    """

    edges: NDArray[np.int64]
    mean: NDArray[np.float64]
    covariance: NDArray[np.float64]
    windows: NDArray[np.float64]
    theory_windows: NDArray[np.float64]
    mock: bool = False
    pairs: list[tuple[int, int]] = field(default_factory=list)
    maps: tuple[MapLabel, ...] = ()
    lengths: list[int] = field(default_factory=list)

    def __post_init__(self) -> None:
        if not self.pairs:  # n samples have n (n + 1) / 2 spectra
            samples = math.isqrt(2 * len(self.mean) // (len(self.edges) - 1))
            object.__setattr__(self, "pairs", list(combinations_with_replacement(range(samples), 2)))
        if sum(self.lengths) != len(self.mean):  # not given, or left over from before a scale cut
            object.__setattr__(self, "lengths", [len(self.edges) - 1] * len(self.pairs))

    @property
    def std(self) -> NDArray[np.float64]:
        """Each bandpower's error, (p,). Bands are correlated, so fit with `covariance`."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def ell(self) -> NDArray[np.float64]:
        """The mean ℓ of each band's modes, (bands,)."""
        return band_powers(np.arange(self.edges[-1]), self.edges)

    @property
    def samples(self) -> int:
        """The number of galaxy samples."""
        return max(one for one, _ in self.pairs) + 1 if self.maps else self.pairs[-1][1] + 1

    def rows_of(self, one: int, other: int) -> NDArray[np.int64]:
        """The places of one spectrum's bandpowers in `mean`, and in each axis of `covariance`."""
        pair = min(one, other), max(one, other)
        if pair not in self.pairs:
            raise InputError(f"there is no spectrum of the tracers {pair}: choose from {self.pairs}.")
        place = self.pairs.index(pair)
        return sum(self.lengths[:place]) + np.arange(self.lengths[place])

    def of(self, one: int, other: int) -> "Bands":
        """The bandpowers of one auto- or cross-spectrum. Its tracers are numbered afresh from 0."""
        rows = self.rows_of(one, other)
        second = max(one, other)
        return replace(
            self,
            edges=self.edges[: len(rows) + 1],
            mean=self.mean[rows],
            covariance=self.covariance[np.ix_(rows, rows)],
            windows=self.windows[rows],
            theory_windows=self.theory_windows[rows],
            pairs=[(0, 0)] if one == other else [(0, 1)],
            maps=(self.maps[second - self.samples],) if second >= self.samples else (),
            lengths=[len(rows)],
        )

    def fit(
        self,
        cl: ArrayLike | Mapping[tuple[int, int], ArrayLike],
        lmin: float | Mapping[tuple[int, int], float | None] | None = None,
        lmax: float | Mapping[tuple[int, int], float | None] | None = None,
        *,
        pixelised: bool = False,
    ) -> AmplitudeFit:
        r"""Fit the amplitude A of a theory, through the windows and with the whole covariance.

        .. math:: A = \frac{t^T \Psi\, \mathrm{mean}}{t^T \Psi\, t} \pm (t^T \Psi\, t)^{-1/2},
            \qquad t = \mathrm{theory\_windows}\; C_\ell, \quad \Psi = \mathrm{covariance}^{-1}

        Parameters
        ----------
        cl : array, or dict of arrays
            The theory from ℓ = 0, with no noise and no pixel window. It is 0 beyond its end, with a warning
            if that matters. For several spectra give ``{(0, 0): cl, ...}``: those are fitted together.
        lmin, lmax : number, or dict like `cl`
            The scale cuts. A band is fitted if all its multipoles are from `lmin` to `lmax`.
        pixelised : bool
            Whether `cl` is the spectrum of a map at the survey's nside, as a mock's is.

        Returns
        -------
        AmplitudeFit
            It has `amplitude`, `error`, `chi2`, `dof` and `p`, and prints as a line.

        Examples
        --------
        >>> import galdens
        >>> mock = galdens.simulate.mock_survey(16, mean_count=200, rng=0)
        >>> fit = galdens.measure_bands(mock.survey, rng=0).fit(mock.cl, lmin=6, pixelised=True)
        >>> abs(fit.amplitude - 1) < 3 * fit.error, fit.dof
        (True, 4)
        """
        return fit_amplitude(self, cl, lmin, lmax, pixelised)

    def write_sacc(
        self,
        path: str | PathLike[str],
        redshifts: Any = None,
        *,
        data_type: str = "standard",
        overwrite: bool = False,
    ) -> None:
        """Save as a SACC file, for a likelihood code. The galaxy tracers are "galaxies_0" and so on.

        An outside map's tracer has the map's name, or else one such as "cmb_convergence_0".

        The file's windows are `theory_windows`, each divided by its sum, as firecrown assumes. Its means
        and covariance are divided to match, so a fit to the file is the fit to these bandpowers.

        Parameters
        ----------
        path : path
            A name that ends in ".hdf5" or ".h5" gives HDF5, and any other FITS. ".gz" may follow.
        redshifts : path, table or list
            The redshift distributions, which a likelihood code needs for its theory: a table with z and a
            column for each galaxy sample, or a list with a table or a pair (z, dN/dz) for each.
        data_type : "standard" or "cl_00"
            SACC's standard names, such as "galaxy_density_cl", which firecrown reads, or Cosmotheka's.
        """
        from galdens.io.results.sacc_file import write_sacc

        write_sacc(self, path, redshifts, data_type=data_type, overwrite=overwrite)

    def __repr__(self) -> str:
        spectra = f" for each of {len(self.pairs)} spectra" if len(self.pairs) > 1 else ""
        at_most = "" if len(set(self.lengths)) == 1 else "up to "
        reach = f"from ℓ = {self.edges[0]} to {self.edges[-1] - 1}"
        return f"<Bands: {at_most}{len(self.edges) - 1} {reach}{spectra}>"
