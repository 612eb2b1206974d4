"""The output of every method."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from inspect import signature
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from galdens.describe import describe_joint, describe_result
from galdens.errors import InputError, check_number
from galdens.places import LocalDensity
from galdens.questions import density_at, smooth_result
from galdens.spectra.bands import Bands
from galdens.spectra.tools import band_powers
from galdens.survey import nside_of
from galdens.systematics.dipole import Dipole
from galdens.volume import Cube, cube_of, density_in_volume, smooth_volume

_T = TypeVar("_T")
_Bands = Bands | Callable[[], Bands] | None


class _HasBands:
    """A result's bandpowers, which cost hundreds of mocks, and so are made on first use.

    The dataclass's field is `_bands`, which holds them or the function that makes them. So
    `dataclasses.replace`, which reads every field, passes that function on without calling it.
    """

    _bands: _Bands
    mock: Any

    @property
    def bands(self) -> Any:
        """The bandpowers, a `Bands`, or None if the method has none. They are computed on first use."""
        bands = self._bands() if callable(self._bands) else self._bands
        if bands is not None and bands.mock != self.mock:
            bands = replace(bands, mock=self.mock)
        object.__setattr__(self, "_bands", bands)
        return bands

    def __getstate__(self) -> dict[str, Any]:
        """A pickle, like a file, holds the bandpowers, and not the model that would make them."""
        return vars(self) | {"_bands": self.bands}

    def __copy__(self) -> Any:
        return replace(self)  # type: ignore[type-var]


def _with_bands_keyword(cls: type[_T]) -> type[_T]:
    """Let a dataclass take its field `_bands` under the public name `bands`."""
    generated = cls.__init__

    def __init__(self: Any, **fields: Any) -> None:
        if "bands" in fields:
            fields["_bands"] = fields.pop("bands")
        generated(self, **fields)

    private = signature(generated)
    public = [each.replace(name=each.name.lstrip("_")) for each in private.parameters.values()]
    __init__.__signature__ = private.replace(parameters=public)  # type: ignore[attr-defined]
    cls.__init__ = __init__  # type: ignore[method-assign]
    return cls


@_with_bands_keyword
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Reconstruction(_HasBands):
    """A full-sky map of the overdensity δ and its power spectrum. Maps are in RING order.

    Attributes
    ----------
    mean : (npix,) float64 array
        The estimate of δ.
    std : (npix,) float64 array or None
        Its error, where the method has one.
    draws : (n, npix) float32 array
        Full-sky realisations of δ, which for the posterior are its samples; n = 0 where the method has none.
    cl : (lmax + 1,) array
        The realised C_ℓ of the pixelised δ, shot noise removed. Its errors hold no cosmic variance.
    cl_draws : (m, lmax + 1) array
        Posterior samples of that spectrum; m = 0 for the other methods.
    bands : Bands or None
        Pseudo-C_ℓ bandpowers of the counts, with a covariance from mocks, to compare with a theory. Only
        `sample_posterior` gives them, and they are computed on first use.
    coefficients : dict of arrays
        Each template's β, (m,): the mean slope of the log rate, per unit of the template. The posterior
        gives m samples, and the other methods one fit. "dipole" is (m, 3), in the survey's frame.
    selection : (npix,) array
        The fitted imaging systematics, of mean 1 on the observed sky. δ is free of it, and of that dipole.
    mean_count : float
        The estimate of m̄, galaxies per complete pixel.
    method : str
        "augment", "sparse", "wiener" or "posterior".
    parameters : dict
        Every setting that shaped the result, the seed among them, as plain JSON values.
    diagnostics : dict of arrays
        What the method recorded on its way: see its docstring.
    frame, name, mock
        As in the survey.
    observed : (npix,) boolean array or None
        The pixels that the survey observed. Elsewhere δ is inpainted. It is None if a file lacks it.
    """

    mean: NDArray[np.float64]
    std: NDArray[np.float64] | None = None
    draws: NDArray[np.float32] = field(default_factory=lambda: np.empty(0, np.float32))
    cl: NDArray[np.float64]
    cl_draws: NDArray[np.float64] = field(default_factory=lambda: np.empty(0))
    _bands: _Bands = None
    if TYPE_CHECKING:
        bands: Any = None
    coefficients: dict[str, NDArray[np.float64]] = field(default_factory=dict)
    selection: NDArray[np.float64] = field(default_factory=lambda: np.empty(0))
    mean_count: float
    method: str
    parameters: dict[str, Any] = field(default_factory=dict)
    diagnostics: dict[str, NDArray] = field(default_factory=dict)
    frame: str | None = None
    name: str = ""
    mock: bool = False
    observed: NDArray[np.bool_] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "draws", np.reshape(self.draws, (-1, len(self.mean))))
        object.__setattr__(self, "cl_draws", np.reshape(self.cl_draws, (-1, len(self.cl))))
        if len(self.selection) == 0:
            object.__setattr__(self, "selection", np.ones(len(self.mean)))

    @property
    def dipole(self) -> Dipole | None:
        """The dipole beyond clustering, if one was fitted. Print it for its amplitude and direction."""
        draws = self.coefficients.get("dipole")
        if draws is None or draws.ndim == 1:  # a template may be called "dipole" too
            return None
        return Dipole(draws, self.frame)

    @property
    def nside(self) -> int:
        """The HEALPix resolution."""
        return nside_of(self.mean)

    def at(self, lon: Any, lat: Any = None, radius: Any = 0, frame: str | None = None) -> LocalDensity:
        """δ at one place or many, or its mean within a radius of each, with its error and its samples.

        Parameters
        ----------
        lon, lat : float or array
            The longitude and the latitude in degrees. Or give one `astropy.coordinates.SkyCoord` alone.
        radius : float or array
            In degrees. The mean is over the pixels whose centres lie within it, and always over the pixel
            that holds the place. So a radius of 0 gives that pixel.
        frame : "galactic", "equatorial", "ecliptic" or None
            The frame of `lon` and `lat`. By default it is the result's own.

        Returns
        -------
        LocalDensity
            It has `mean`, `std`, `draws`, `observed` and `interval`. A result with no samples gives a
            warning, and None for `std`.

        Examples
        --------
        >>> import galdens
        >>> mock = galdens.simulate.mock_survey(16, mean_count=20, rng=0)
        >>> result = galdens.wiener_filter(mock.survey, draws=20, rng=0)
        >>> here = result.at([58.1, 0], [88.0, 0], radius=5)
        >>> here.observed.tolist(), here.draws.shape
        ([True, False], (20, 2))
        """
        return density_at(self, lon, lat, radius, frame)

    def smoothed(self, fwhm: float) -> "Reconstruction":
        """The result smoothed by a Gaussian beam, whose full width at half maximum is `fwhm` degrees.

        The mean and each sample are smoothed, and `std` is the spread of the smoothed samples. So it allows
        for the correlation between pixels. A result with no samples gives a warning, and None for `std`.

        `cl` and `cl_draws` are multiplied by the beam's square, and `parameters["fwhm"]` records its width.
        `bands` and `observed` describe the survey, and stay as they are.

        Examples
        --------
        >>> import galdens
        >>> mock = galdens.simulate.mock_survey(16, mean_count=20, rng=0)
        >>> result = galdens.wiener_filter(mock.survey, draws=20, rng=0)
        >>> bool(result.smoothed(10).std.mean() < result.std.mean())
        True
        """
        return smooth_result(self, fwhm)

    def cl_interval(self, level: float = 0.68, *, edges: Sequence[int] | None = None) -> NDArray[np.float64]:
        """The central credible interval of the realised C_ℓ, as the rows (low, high).

        There is a column for each ℓ or, with `edges`, for each band edges[i] ≤ ℓ < edges[i + 1].
        """
        level = check_number("level", level, 0, 1, strict=True)
        if len(self.cl_draws) == 0:
            raise InputError(f"the method {self.method!r} has no credible intervals: use sample_posterior.")
        values = self.cl_draws if edges is None else band_powers(self.cl_draws, edges)
        return np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")

    def summary(self) -> str:
        """A few lines on the run: its method, sampler, seed and convergence, the mean count and coefficients.

        The command prints them, and Jupyter shows them for a result on a cell's last line.
        """
        text = describe_result(self)
        if "fwhm" in self.parameters:
            text += f"\nSmoothed by a Gaussian beam of FWHM {self.parameters['fwhm']:.3g}°"
        return text

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """What Jupyter and IPython show."""
        printer.text(self.summary())

    def write(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Save everything, atomically, as HEALPix FITS. `read_result` reads it back."""
        from galdens.io.results import write_result

        write_result(self, path, overwrite=overwrite)

    def __repr__(self) -> str:
        return (
            f"<Reconstruction of {self.name!r}{' (mock)' if self.mock else ''} by {self.method}: "
            f"nside {self.nside}, {len(self.draws)} draws>"
        )


@_with_bands_keyword
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class JointReconstruction(_HasBands):
    """Several tracers of one sky. `joint[i]` is a `Reconstruction`, and their draws k belong together.

    Attributes
    ----------
    samples : tuple of Reconstruction
    cross_cl_draws : (m, n, n, lmax + 1) array
        Posterior samples of the realised auto- and cross-spectra.
    bands : Bands or None
        The bandpowers of them all, in the order (0, 0), (0, 1), ..., (1, 1), ... A run with distances has
        none, since its spectra are hundreds: give the shells that you want to `measure_bands`.
    distances : (n + 1,) array or None
        The edges in Mpc/h, if the tracers are shells in depth. `at`, `cube` and `smoothed` need them.
    """

    samples: tuple[Reconstruction, ...]
    cross_cl_draws: NDArray[np.float64]
    distances: NDArray[np.float64] | None = None
    _bands: _Bands = None
    if TYPE_CHECKING:
        bands: Any = None

    @property
    def mock(self) -> bool:
        """Whether any tracer's galaxies are simulated."""
        return any(each.mock for each in self.samples)

    @property
    def cross_cl(self) -> NDArray[np.float64]:
        """The posterior mean of the realised auto- and cross-spectra, (n, n, lmax + 1)."""
        return self.cross_cl_draws.mean(axis=0)

    def at(self, lon: Any, lat: Any = None, distance: Any = None, frame: str | None = None) -> LocalDensity:
        """δ at one place in space or at many, with its error and its samples.

        It is interpolated between the centres of the cells: bilinearly on the sky, and linearly in distance.
        So it is a mean over about one cell. For a mean over more, ask `smoothed(scale).at`.

        Parameters
        ----------
        lon, lat : float or array
            The longitude and the latitude in degrees. Or give one `astropy.coordinates.SkyCoord`.
        distance : float or array
            In Mpc/h, in redshift space, from the first of `distances` to the last.
        frame : "galactic", "equatorial", "ecliptic", "supergalactic" or None
            The frame of `lon` and `lat`. By default it is the result's own.

        Returns
        -------
        LocalDensity
            It has `mean`, `std`, `draws`, `observed` and `interval`.
        """
        return density_in_volume(self, lon, lat, distance, frame)

    def cube(
        self, size: float | None = None, cells: int = 64, *, frame: str | None = None, draws: bool = True
    ) -> Cube:
        """δ on a Cartesian grid around the observer: what `at` gives at the centres of its cells.

        Parameters
        ----------
        size : float
            The length of the whole side, in Mpc/h. By default the cube just holds the farthest shell.
        cells : int
            The number of cells along a side.
        frame : "galactic", "equatorial", "ecliptic", "supergalactic" or None
            The frame of the axes. By default it is the result's own.
        draws : bool
            Whether to keep the samples, which take 4 bytes a cell each.

        Returns
        -------
        Cube
            It has `axis`, `mean`, `std`, `draws` and `observed`, and `write` saves it as FITS.
        """
        return cube_of(self, size, cells, frame, draws)

    def smoothed(self, scale: float) -> "JointReconstruction":
        """The shells smoothed in three dimensions, by a Gaussian whose rms along each axis is `scale` Mpc/h.

        The mean and each sample are smoothed, and `std` and the spectra are those of the smoothed samples.
        Near the inner and the outer edge, the mean is over the part of the Gaussian that the shells hold.
        `parameters["scale"]` records the scale.
        """
        return smooth_volume(self, scale)

    def __len__(self) -> int:
        return len(self.samples)

    def __iter__(self) -> Iterator[Reconstruction]:
        return iter(self.samples)

    def __getitem__(self, index: int) -> Reconstruction:
        return self.samples[index]

    def summary(self) -> str:
        """A few lines on the run, and on what it measured of each tracer."""
        return describe_joint(self)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """What Jupyter and IPython show."""
        printer.text(self.summary())

    def write(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Save everything in one file. `read_result` reads it back."""
        from galdens.io.results import write_result

        write_result(self, path, overwrite=overwrite)

    def __repr__(self) -> str:
        if self.distances is not None:
            return (
                f"<JointReconstruction of {len(self)} shells from {self.distances[0]:.4g} to "
                f"{self.distances[-1]:.4g} Mpc/h: nside {self[0].nside}>"
            )
        return f"<JointReconstruction of {[each.name for each in self]}: nside {self[0].nside}>"
