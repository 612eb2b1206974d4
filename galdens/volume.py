"""What a joint result of shells says in three dimensions: δ at a place, on a grid, and smoothed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special

from galdens.catalogue import Catalogue
from galdens.distances import comoving_distance, lengths
from galdens.errors import InputError, check_choice, check_integer, check_number
from galdens.frames import rotate_vectors, to_vectors
from galdens.places import LocalDensity, common_shape, directions
from galdens.runtime.memory import check_fits_in_memory
from galdens.runtime.workers import cores
from galdens.sphere.cross_spectra import cross_spectra
from galdens.sphere.interpolation import bilinear_weights, square_pixel_window
from galdens.sphere.pixels import blocks, grid
from galdens.sphere.transforms import Sphere
from galdens.survey import FRAMES

if TYPE_CHECKING:
    from galdens.result import JointReconstruction

GRID_FRAMES = (*FRAMES, "supergalactic")
# The Galactic (l, b) of the supergalactic origin and north pole (de Vaucouleurs et al. 1991).
_SUPERGALACTIC_AXES = ((137.37, 0.0), (47.37, 6.32))
_PLACES_AT_ONCE = 2**16
_MOST_CELLS = 2048  # along a side
_BYTES_A_CELL = 24  # beside its samples
_ROUNDING = 1e-9  # of the outer edge: a place this near to an edge is inside
_LAST_MULTIPOLE = 4.2  # times r / σ: there a smoothing kernel has fallen to 1.5e-4
# The midpoint rule in depth takes this many nodes in a shell, and this many more for each σ of its width.
_FEWEST_NODES = 4
_NODES_PER_SCALE = 4


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Cube:
    """δ on a Cartesian grid with the observer at its centre. The arrays are indexed [x, y, z].

    Attributes
    ----------
    axis : (cells,) array
        The coordinate of each cell's centre along any axis, in Mpc/h.
    mean, std : (cells, cells, cells) arrays
        δ and its error at those centres. They are NaN outside the shells.
    draws : (n, cells, cells, cells) float32 array
        δ in each posterior sample.
    observed : (cells, cells, cells) boolean array
        Whether the survey observed the place.
    frame : str or None
        The frame of the axes: x points to longitude 0, and z to the north pole.
    name, mock
        As in the result.
    """

    axis: NDArray[np.float64]
    mean: NDArray[np.float64]
    std: NDArray[np.float64]
    draws: NDArray[np.float32]
    observed: NDArray[np.bool_]
    frame: str | None
    name: str
    mock: bool

    def write(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Save the cube as FITS images with their coordinates, which astropy reads as [z, y, x]."""
        from galdens.io.results.cube_file import write_cube

        write_cube(self, path, overwrite=overwrite)

    def __repr__(self) -> str:
        return (
            f"<Cube of {self.name!r}{' (mock)' if self.mock else ''}: {len(self.axis)}³ cells of "
            f"{self.axis[1] - self.axis[0]:.3g} Mpc/h, frame {self.frame}, {len(self.draws)} draws>"
        )


def edges_of(joint: "JointReconstruction") -> NDArray[np.float64]:
    """The result's distances, without which it has no third dimension."""
    if getattr(joint, "distances", None) is None:
        raise InputError(
            "the result has no distances: run sample_joint(shells, distances=...) or galdens joint "
            "--distances. For one tracer's map, use joint[i]."
        )
    return np.asarray(joint.distances)


def positions(catalogue: Catalogue) -> NDArray[np.float64]:
    """Each galaxy's place (n, 3) in redshift space, in Mpc/h. One that approaches us is put at 0."""
    redshifts = getattr(catalogue, "redshifts", None)
    if redshifts is None:
        raise InputError(
            "the galaxies have no redshifts: give what read_catalogue(..., redshift='Z') returns."
        )
    return catalogue.galaxies.vectors * comoving_distance(np.maximum(redshifts, 0))[:, None]


def into_frame(vectors: NDArray, source: str | None, target: str | None) -> NDArray[np.float64]:
    """Vectors (..., 3) of `source`, which may be the supergalactic frame too, in a survey's frame."""
    if source is None:
        return vectors
    check_choice("frame", source, GRID_FRAMES)
    if target is None:
        raise InputError(
            f"the map's frame is unknown, so it cannot be turned into the {source} one: give frame=None for "
            "its own coordinates, or read the survey with frame=."
        )
    if source != "supergalactic":
        return rotate_vectors(vectors, source, target)
    origin, pole = (to_vectors(*angles) for angles in _SUPERGALACTIC_AXES)
    return rotate_vectors(vectors @ np.array([origin, np.cross(pole, origin), pole]), "galactic", target)


def density_in_volume(
    joint: "JointReconstruction", lon: Any, lat: Any, distance: Any, frame: str | None
) -> LocalDensity:
    """See `JointReconstruction.at`."""
    edges = edges_of(joint)
    if distance is None:
        raise InputError(
            "the distance is missing: give lon, lat and a distance in Mpc/h, or a SkyCoord and distance=."
        )
    if frame == "supergalactic":
        towards = into_frame(directions(lon, lat, "galactic", "galactic"), frame, joint[0].frame)
    else:
        towards = directions(lon, lat, frame, joint[0].frame)
    radii = lengths("distance", distance)
    outside = ~_inside(edges, radii)
    if outside.any():
        raise InputError(
            f"distance has the value {radii[outside][0]:g}, and the shells run from {edges[0]:g} to "
            f"{edges[-1]:g} Mpc/h: leave out the {outside.sum():,} beyond them."
        )
    shape = common_shape(position=towards.shape[:-1], distance=radii.shape)
    found = _interpolated(joint, np.broadcast_to(towards, (*shape, 3)), np.broadcast_to(radii, shape))
    if shape:
        return found
    return replace(found, mean=found.mean.item(), std=found.std.item(), observed=found.observed.item())


def density_on_grid(
    joint: "JointReconstruction", axes: Sequence[NDArray], frame: str | None, *, with_draws: bool = True
) -> LocalDensity:
    """δ at the points (x, y, z) that these three axes span, in Mpc/h. It is NaN outside the shells."""
    points = into_frame(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1), frame, joint[0].frame)
    radii = np.linalg.norm(points, axis=-1)
    points[radii == 0] = 0, 0, 1  # the observer's own place has no direction
    return _interpolated(joint, points, radii, with_draws=with_draws)


def cube_of(joint: "JointReconstruction", size: Any, cells: int, frame: str | None, draws: bool) -> Cube:
    """See `JointReconstruction.cube`."""
    edges = edges_of(joint)
    size = 2 * edges[-1] if size is None else check_number("size", size, 0, strict=True)
    cells = check_integer("cells", cells, 2, _MOST_CELLS)
    samples = len(joint[0].draws) if draws else 0
    check_fits_in_memory(
        cells**3 * (3 * _BYTES_A_CELL + 4 * samples),
        f"a cube of {cells}³ cells",
        "give fewer, or draws=False",
    )
    axis = (np.arange(cells) - (cells - 1) / 2) * size / cells
    found = density_on_grid(joint, [axis] * 3, frame, with_draws=draws)
    if np.isnan(found.mean).all():
        raise InputError(
            f"no cell of a cube of size {size:g} lies in the shells, which run from {edges[0]:g} to "
            f"{edges[-1]:g} Mpc/h: give the length of its whole side, such as {2 * edges[-1]:g}."
        )
    return Cube(
        axis=axis,
        mean=found.mean,
        std=found.std,
        draws=found.draws,
        observed=found.observed,
        frame=frame or joint[0].frame,
        name=common_name(joint),
        mock=joint.mock,
    )


def common_name(joint: "JointReconstruction") -> str:
    """The name of the catalogue that the shells were cut from, which theirs begin with."""
    return joint[0].name.rpartition(", ")[0] or joint[0].name


def _inside(edges: NDArray, radii: NDArray) -> NDArray[np.bool_]:
    margin = _ROUNDING * edges[-1]
    return (edges[0] - margin <= radii) & (radii <= edges[-1] + margin)


def _weights(edges: NDArray, nside: int, towards: NDArray, radii: NDArray) -> sparse.csr_array:
    """The matrix (places, shells · npix) that interpolates: bilinear on the sky, and linear in distance."""
    centres = (edges[1:] + edges[:-1]) / 2
    position = np.interp(radii, centres, np.arange(len(centres)))
    nearer = position.astype(int)
    shells = np.stack([nearer, np.minimum(nearer + 1, len(centres) - 1)], axis=1)
    shares = np.stack([1 - (position - nearer), position - nearer], axis=1)
    pixels, weights = bilinear_weights(nside, towards)
    npix = 12 * nside**2
    columns = shells[:, :, None] * npix + pixels[:, None, :]
    values = shares[:, :, None] * weights[:, None, :]
    starts = np.arange(len(radii) + 1) * values[0].size
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(radii), len(centres) * npix))


def _interpolated(
    joint: "JointReconstruction", towards: NDArray, radii: NDArray, *, with_draws: bool = True
) -> LocalDensity:
    """δ at places of any shape, with NaN outside the shells.

    The cells' errors are correlated, so the error at a place is the spread of the interpolated samples. It is
    scaled by the cells' errors over the spread of their own samples, since those come from the whole run.
    """
    edges = edges_of(joint)
    shape = radii.shape
    towards, radii = towards.reshape(-1, 3), radii.ravel()
    nside = joint[0].nside
    count = len(joint[0].draws)
    cell_draws = np.concatenate([each.draws.T for each in joint])
    cell_spread = cell_draws.std(axis=1) if count > 1 else np.zeros(len(cell_draws))
    cell_means = np.concatenate([each.mean for each in joint])
    cell_errors = np.concatenate([each.std for each in joint])  # type: ignore[misc]
    cell_observed = np.array([each.observed for each in joint], bool)

    mean, std = np.full((2, len(radii)), np.nan)
    draws = np.full((count if with_draws else 0, len(radii)), np.nan, np.float32)
    observed = np.zeros(len(radii), bool)
    inside = np.flatnonzero(_inside(edges, radii))
    for some in (inside[part] for part in blocks(len(inside), _PLACES_AT_ONCE)):
        weights = _weights(edges, nside, towards[some], radii[some])
        mean[some] = weights @ cell_means
        std[some] = weights @ cell_errors
        sampled = weights.astype(np.float32) @ cell_draws
        if count > 1:
            std[some] *= sampled.std(axis=1) / np.maximum(weights @ cell_spread, np.finfo(float).tiny)
        if with_draws:
            draws[:, some] = sampled.T
        shell = np.searchsorted(edges[1:-1], radii[some], side="right")
        observed[some] = cell_observed[shell, grid(nside).vec2pix(towards[some])]
    return LocalDensity(
        mean=mean.reshape(shape),
        std=std.reshape(shape),
        draws=draws.reshape(len(draws), *shape),
        observed=observed.reshape(shape),
    )


class VolumeSmoother:
    """Replaces each cell by a mean over the shells' volume, with Gaussian weights of rms `scale` in Mpc/h.

    Between the radii r and r', that Gaussian has the harmonics

        K_ℓ(r, r') ∝ exp(-(r² + r'²) / 2σ²) i_ℓ(r r' / σ²),

    where i is the modified spherical Bessel function. r is a shell's centre, and r' runs through the shells.
    Dividing by the same sum of a volume of ones makes it a mean, at the inner and outer edges too.

    A cell is a mean already, and would widen the Gaussian. So the pixel window is divided out, and in depth δ
    is taken as the broken line, with a corner at each centre, that has the cells' means.
    """

    def __init__(self, edges: NDArray, nside: int, scale: float) -> None:
        from scipy.interpolate import make_interp_spline  # slow to import

        self._sphere = Sphere(nside, math.ceil(_LAST_MULTIPOLE * edges[-1] / scale))
        centres = (edges[1:] + edges[:-1]) / 2
        count = _FEWEST_NODES + math.ceil(_NODES_PER_SCALE * np.diff(edges).max() / scale)
        there = edges[:-1, None] + np.outer(np.diff(edges), (np.arange(count) + 0.5) / count)
        volumes = there**2 * np.diff(edges)[:, None]
        lines = make_interp_spline(centres, np.eye(len(centres)), k=min(1, len(centres) - 1))(there)
        cell_means = np.einsum("iq,iqj->ij", volumes / volumes.sum(axis=1, keepdims=True), lines)
        masses = (volumes[..., None] * lines @ np.linalg.inv(cell_means)).reshape(there.size, -1)

        argument = np.outer(centres, there) / scale**2
        radial = np.exp(-((centres[:, None] - there.ravel()) ** 2) / (2 * scale**2)) / np.sqrt(argument)
        ell = np.arange(self._sphere.lmax + 1)
        self._kernel = np.array([radial * special.ive(each + 0.5, argument) @ masses for each in ell])
        self._kernel /= square_pixel_window(self._sphere)[:, None, None]
        self._modes = [np.flatnonzero(self._sphere.ell == each) for each in ell]
        self._total_weight = self._weighted_sum(np.ones((len(centres), self._sphere.npix)))

    def __call__(self, maps: NDArray) -> NDArray[np.float64]:
        """The smoothed shells, (shells, npix)."""
        return self._weighted_sum(np.asarray(maps, float)) / self._total_weight

    def _weighted_sum(self, maps: NDArray) -> NDArray[np.float64]:
        harmonics = np.array([self._sphere.adjoint(each) for each in maps])
        for kernel, modes in zip(self._kernel, self._modes, strict=True):
            harmonics[:, modes] = kernel @ harmonics[:, modes]
        return np.array([self._sphere.synthesis(each) for each in harmonics])


def smooth_volume(joint: "JointReconstruction", scale: Any) -> "JointReconstruction":
    """See `JointReconstruction.smoothed`."""
    edges = edges_of(joint)
    scale = check_number("scale", scale, 0, edges[-1])
    if scale == 0:
        return joint
    least = edges[-1] * math.sqrt(math.pi / 3) / joint[0].nside / 2
    if scale < least:
        raise InputError(
            f"scale is {scale:g} Mpc/h, which the farthest pixels do not resolve: give at least half their "
            f"width, {math.ceil(10 * least) / 10:g} Mpc/h, or run at a higher nside."
        )
    if len(joint[0].draws) < 2:
        raise InputError("the result has no samples to take a smoothed map's error from: run with draws=50.")
    with cores(None):
        smooth = VolumeSmoother(edges, joint[0].nside, scale)
        means = smooth(np.array([each.mean for each in joint]))
        draws = np.empty((len(joint), *joint[0].draws.shape), np.float32)
        for index in range(draws.shape[1]):
            draws[:, index] = smooth(np.array([each.draws[index] for each in joint]))
        sphere = Sphere(joint[0].nside, len(joint[0].cl) - 1)
        spectra = np.array([cross_spectra(sphere, each) for each in draws.swapaxes(0, 1)])
    spectra[..., 0] = 0
    parameters = joint[0].parameters | {"scale": math.hypot(joint[0].parameters.get("scale", 0), scale)}
    shells = [
        replace(
            each,
            mean=means[i],
            std=draws[i].std(axis=0, ddof=1, dtype=float),
            draws=draws[i],
            cl=spectra[:, i, i].mean(axis=0),
            cl_draws=spectra[:, i, i],
            parameters=parameters,
        )
        for i, each in enumerate(joint)
    ]
    return replace(joint, samples=tuple(shells), cross_cl_draws=spectra)
