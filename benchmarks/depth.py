"""The tables of docs/depth.md: python -m benchmarks.depth [SECTION]... All but `coverage` need 2MRS."""

import multiprocessing
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise, product
from unittest.mock import patch

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial.transform import Rotation

import galdens
from benchmarks.gravity import LOCAL_BOX, LOCAL_SIZE, gravity_cube
from benchmarks.report import header, row, run_sections
from galdens.course.depth import HiddenBand, catalogue_of, poisson_places, shells_of
from galdens.distances import SPEED_OF_LIGHT
from galdens.methods.posterior.model.shells import build, power
from galdens.methods.posterior.model.shells.profiles import Profile
from galdens.sphere.pixels import grid, points_in

# The Galactic (l, b) of each hidden band's pole, and its half width in degrees.
BANDS = [((0, 0), 5), ((60, 30), 5), ((140, -20), 5), ((100, 10), 10), ((210, 35), 10), ((310, 25), 10)]
SCALES = (2, 2.5, 3, 4, 5, 6, 8)  # Mpc/h
PSEUDO_COUNTS = (0, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5)
SMOOTHING = 8  # Mpc/h
NEAR = 65  # Mpc/h


def redshift_edges(shells: int) -> NDArray:
    """Evenly from 5 to 140 Mpc/h."""
    return np.linspace(500, 14_150, shells + 1) / SPEED_OF_LIGHT


def run(catalogue: galdens.Catalogue, shells: int, nside: int, **options: object) -> tuple:
    """A run on one core, and its processor seconds."""
    redshifts = redshift_edges(shells)
    surveys = shells_of(catalogue, redshifts, nside)
    start = time.process_time()
    volume = galdens.sample_joint(
        surveys, distances=galdens.comoving_distance(redshifts), workers=1, **{"rng": 0} | options
    )
    return volume, time.process_time() - start


def convergence(volume: galdens.JointReconstruction) -> str:
    """A cell of a table."""
    found = volume[0].diagnostics
    verdict = "" if found["converged"] else "NOT converged, "
    return f"{verdict}{found['worst_rhat']:.3f}, {found['least_ess']:.0f}"


def best_of(band: HiddenBand, methods: list) -> str:
    """The best score of these methods over all settings, which are tuned on the band itself."""
    scores = [
        (band.score(method(scale, count)), scale, count)
        for method, scale, count in product(methods, SCALES, PSEUDO_COUNTS)
    ]
    return "{:.3f} ({:g}, {:g})".format(*max(scores))


def peers() -> None:
    """The customary ways to fill each hidden band, at their best (scale, pseudo-count)."""
    catalogue = galdens.load_catalogue("2mrs")
    header("pole", "half width", "hidden galaxies", "cloning, 4 Mpc/h", "best cloning", "best kernel")
    for pole, half_width in BANDS:
        band = HiddenBand(catalogue, pole, half_width, redshift_edges(1))
        clonings = [lambda *settings, b=band, h=how: b.cloning(*settings, h) for how in ("mirror", "shift")]
        customary = band.score(band.cloning())
        row(
            pole,
            half_width,
            len(band.hidden),
            customary,
            best_of(band, clonings),
            best_of(band, [band.kernel]),
        )


def bands(shells: int = 24, nside: int = 24) -> None:
    """The posterior's score in each hidden band."""
    catalogue = galdens.load_catalogue("2mrs")
    header("pole", "half width", f"{shells} shells at nside {nside}", "R-hat, ESS", "seconds")
    for pole, half_width in BANDS:
        band = HiddenBand(catalogue, pole, half_width, redshift_edges(1))
        volume, seconds = run(band.kept, shells, nside)
        row(pole, half_width, band.score(band.posterior(volume)), convergence(volume), round(seconds))


def coarse_bands() -> None:
    """The same with coarser cells."""
    bands(18, 16)


def _untied(distances: NDArray, level: tuple[float, float], drift: float) -> Profile:
    count = len(distances) - 1
    return Profile(np.eye(count), np.full(count, level[0]), np.eye(count) / level[1] ** 2)


def tying() -> None:
    """The score with each shell's own one-point distribution, and with one bias for all."""
    catalogue = galdens.load_catalogue("2mrs")
    variants = {
        "as built": patch.dict({}),
        "a distribution for each shell": patch.object(build, "profile", _untied),
        "one bias": patch.object(power, "_BIAS_DRIFT", 0.001),
    }
    band = HiddenBand(catalogue, *BANDS[3], redshift_edges(1))
    header("model", "score after 30 iterations", "R-hat, ESS")
    for name, variant in variants.items():
        with variant:
            volume, _ = run(band.kept, 18, 16, samples=30)
        row(name, band.score(band.posterior(volume)), convergence(volume))


def gravity_mock(seed: int, distances: NDArray, nside: int) -> tuple[galdens.Catalogue, NDArray, NDArray]:
    """A mock 2MRS, and its true δ (shells, npix): the mean over each cell, and smoothed at its centre.

    The smoothing is that of a Cartesian mesh, and owes nothing to `JointReconstruction.smoothed`.
    """
    rng = np.random.default_rng(seed)
    density = gravity_cube(seed)
    spacing = LOCAL_BOX / LOCAL_SIZE
    rotation = Rotation.random(rng=rng).as_matrix()
    catalogue = catalogue_of(poisson_places(density, spacing, distances[-1], rng) @ rotation)

    def at(mesh: NDArray, places: NDArray) -> NDArray:
        on_mesh = np.moveaxis(places @ rotation.T, -1, 0) / spacing + (LOCAL_SIZE - 1) / 2
        return ndimage.map_coordinates(mesh, on_mesh, order=1)

    pixels = np.arange(12 * nside**2)
    steps = (np.arange(4) + 0.5) / 4
    lattice = points_in(pixels, nside, steps)
    cells = []
    for inner, outer in pairwise(distances):
        radii = inner + steps * (outer - inner)
        cells.append(np.average([at(density, r * lattice).mean(axis=1) for r in radii], 0, radii**2))

    axis = (np.arange(LOCAL_SIZE) - (LOCAL_SIZE - 1) / 2) * spacing
    shell = np.searchsorted(distances, np.sqrt(axis[:, None, None] ** 2 + axis[:, None] ** 2 + axis**2)) - 1
    inside = ((shell >= 0) & (shell < len(cells))).astype(np.float32)
    shell_means = ndimage.mean(density, shell, range(len(cells)))
    delta = (density / shell_means.take(shell, mode="clip") - 1) * inside
    total, weight = (ndimage.gaussian_filter(each, SMOOTHING / spacing) for each in (delta, inside))
    centres = (distances[1:] + distances[:-1])[:, None, None] / 2 * grid(nside).pix2vec(pixels)
    smoothed = at(total, centres) / at(weight, centres)
    # No survey can tell the mean density at a distance from its selection, so δ has a mean of 0 at each.
    smoothed -= smoothed.mean(axis=1, keepdims=True)
    return catalogue, cells / np.mean(cells, axis=1, keepdims=True) - 1, smoothed


def covered(volume: galdens.JointReconstruction, truth: NDArray) -> NDArray:
    """Whether each cell's 90% interval holds the truth, (shells, npix)."""
    low, high = np.quantile([shell.draws for shell in volume], [0.05, 0.95], axis=1, method="weibull")
    return (low <= truth) & (truth <= high)


def coverage(seeds: range = range(6)) -> None:
    """The 90% intervals on particle-mesh mocks of 2MRS, in 18 shells at nside 16."""
    distances = galdens.comoving_distance(redshift_edges(18))
    near = (distances[1:] <= NEAR + 1)[:, None]
    header("mock", "R-hat, ESS", *(
        f"{what}, {depth}, {sky}"
        for what, depth, sky in product(("cells", "smoothed"), ("near", "far"), ("seen", "mask"))
    ))  # fmt: skip
    table = []
    for seed in seeds:
        catalogue, cells, smoothed = gravity_mock(seed, distances, 16)
        volume, _ = run(catalogue, 18, 16, draws=100)
        seen = catalogue.binned(16).completeness > 0.5
        found = (covered(volume, cells), covered(volume.smoothed(SMOOTHING), smoothed))
        table.append([each[a & b].mean() for each, a, b in product(found, (near, ~near), (seen, ~seen))])
        row(seed, convergence(volume), *table[-1])
    row("mean", "", *np.mean(table, axis=0))
    row("its error", "", *np.std(table, axis=0, ddof=1) / np.sqrt(len(table)))


def speed() -> None:
    """9, 18 and 36 shells at nside 16, against the 18 one by one."""
    catalogue = galdens.load_catalogue("2mrs")
    run(catalogue, 2, 4, samples=1)  # loads the compiled code
    start = time.process_time()
    warnings.filterwarnings("ignore", "many pixels")  # of each shell's spectrum, which is not used
    alone = [
        galdens.sample_posterior(each, rng=0, workers=1)
        for each in shells_of(catalogue, redshift_edges(18), 16)
    ]
    one_by_one = time.process_time() - start
    header("run", "R-hat, ESS", "seconds", "over one by one")
    row(
        "18 shells, one by one",
        f"{sum(each.diagnostics['converged'] for each in alone)} converged",
        round(one_by_one),
        1,
    )
    for shells in (9, 18, 36):
        volume, seconds = run(catalogue, shells, 16)
        row(f"{shells} shells", convergence(volume), round(seconds), seconds / one_by_one)


def _large_run() -> tuple:
    volume, seconds = run(galdens.load_catalogue("2mrs"), 27, 32)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    found = volume[0].diagnostics
    return convergence(volume), found["power"].shape[1], float(found["step"]), round(seconds), peak


def large() -> None:
    """27 shells at nside 32, in a process of its own."""
    header("R-hat, ESS", "iterations", "step", "seconds", "peak memory, GB")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        row(*executor.submit(_large_run).result())


if __name__ == "__main__":
    warnings.simplefilter("ignore", galdens.ConvergenceWarning)  # the tables say so
    sections = {each.__name__: each for each in (peers, bands, coarse_bands, tying, coverage, speed, large)}
    run_sections(__doc__, sections, ["peers", "bands", "coverage", "speed", "large"])
