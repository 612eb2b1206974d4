"""The time and memory of bandpowers on deep footprints: python -m benchmarks.points_speed [SECTION]...

Times are processor seconds on one thread. The NaMaster columns need pymaster: see docs/footprints.md.
"""

import resource
import warnings
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import galdens
from benchmarks import namaster_peer
from benchmarks.bands_speed import seconds
from benchmarks.report import header, row, run_sections
from benchmarks.skies import Sky, footprint, points
from galdens.course.mock_release import gaussian_sky
from galdens.spectra import band_edges

EDGES = band_edges(512, lmin=20, width=20)


def des_like(bins: int) -> tuple[list[dict], galdens.SkyMap]:
    """The reader's keywords for bins of a million galaxies, each with its own holes and the same four
    templates; and a map that follows the first."""
    rng = np.random.default_rng(0)
    sky = Sky(256, 0.6)
    outline = footprint("DES", 256)
    ell = np.arange(512)
    maps = [gaussian_sky(1 / (ell + 5.0) ** slope, 256, rng) for slope in (1.5, 2, 2.5, 3)]
    templates = {f"t{k}": (each - each[outline].mean()) / each[outline].std() for k, each in enumerate(maps)}
    samples = []
    for _ in range(bins):
        density = sky.density(rng)
        mask = outline & (rng.random(outline.size) > 0.05)
        rate = density * mask * np.exp(0.1 * sum(templates.values()))
        samples.append({"source": points(rate, 1e6 / mask.mean(), rng), "mask": mask, "templates": templates})
    kappa = density + rng.normal(size=density.size)
    return samples, galdens.SkyMap(kappa, footprint("wide", 256), "equatorial", mock=True)


def templates() -> None:
    """DES-like bins with four templates, to ℓ = 512, with their covariance."""
    header("tracers", "points", "nside 256", "NaMaster, at its defaults", "NaMaster, at its fastest")
    for name, bins in (("one bin", 1), ("five bins and κ", 5)):
        samples, kappa = des_like(bins)
        maps = [kappa] if bins > 1 else []
        catalogues = [galdens.read_catalogue(**each) for each in samples]
        surveys = [each.binned(256) for each in catalogues]
        cells = [
            seconds(partial(galdens.measure_bands, [*tracers, *maps], edges=EDGES, rng=0, workers=1))
            for tracers in (catalogues, surveys)
        ]
        for quick in (False, True) if namaster_peer.nmt else ():
            if bins == 1 or quick:
                cells.append(
                    seconds(partial(namaster_peer.all_band_powers, surveys, maps, EDGES, quick=quick))
                )
            else:
                cells.append(np.nan)  # many minutes
        row(name, *(f"{each:.1f}" for each in cells))


def deep_field(rows: int, rng: np.random.Generator) -> pd.DataFrame:
    """Unclustered points on 100 deg², less a grid of holes of an arcminute."""
    ra, dec = rng.uniform([[145], [-3]], [[155], [7]], (2, rows))
    return pd.DataFrame({"RA": ra, "DEC": dec})[np.hypot(ra * 12 % 1 - 0.5, dec * 12 % 1 - 0.5) > 0.2]


def _deep_run(code: str, rows: int, lmax: int) -> tuple[float, float]:
    """The processor seconds and the peak of memory in GB, in a process of its own."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    galaxies, randoms = (deep_field(round(number / 0.874), rng) for number in (rows, 5 * rows))
    edges = band_edges(lmax, lmin=100, width=100)

    def ours() -> None:
        catalogue = galdens.read_catalogue(galaxies, randoms=randoms)
        galdens.measure_bands(catalogue, edges=edges, mocks=0, workers=1)

    theirs = partial(namaster_peer.catalogue_band_powers, galaxies, randoms, edges)
    taken = seconds(ours if code == "galdens" else theirs)
    return taken, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9  # Linux counts in KiB


def _in_own_process(*arguments: object) -> tuple[float, float]:
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(_deep_run, *arguments).result()


def deep() -> None:
    """A million galaxies and five million randoms on 100 deg², to ℓ = 3000, from tables in memory.

    NaMaster's time holds no covariance: with a catalogue's Gaussian one it takes many minutes.
    """
    header("code", "seconds", "peak memory, GB")
    for code in ("galdens", "NaMaster") if namaster_peer.nmt else ("galdens",):
        row(code, *(f"{each:.1f}" for each in _in_own_process(code, 10**6, 3000)))


def rows() -> None:
    """The same field to ℓ = 512, with ten times the rows."""
    header("galaxies and randoms", "seconds", "peak memory, GB")
    found = [_in_own_process("galdens", number, 512) for number in (300_000, 3_000_000)]
    for number, cells in zip((1_800_000, 18_000_000), found, strict=True):
        row(f"{number:,}", *(f"{each:.1f}" for each in cells))
    print(f"\nA row takes {(found[1][1] - found[0][1]) * 1e9 / 16_200_000:.0f} bytes, its table's included.")


def agreement(edges: Sequence[int] = (2, 16, 28, 40, 52, 65, 90, 129)) -> None:
    """One catalogue on the LoTSS footprint: each code's residual from the truth through its own windows."""
    rng = np.random.default_rng(0)
    sky = Sky(256, 0.7)
    mask = footprint("LoTSS", 512)
    galaxies = points(sky.density(rng), 2e6, rng, mask)
    galaxies["w"] = rng.uniform(0.5, 2, len(galaxies))
    randoms = points(np.ones(12), 1e7, rng, mask)
    catalogue = galdens.read_catalogue(galaxies, randoms=randoms, weights="w")
    bands = galdens.measure_bands(catalogue, edges=edges, theory=sky.cl, rng=0)
    ours: NDArray = bands.mean - bands.theory_windows @ sky.cl[: bands.theory_windows.shape[1]]
    mean, windows = namaster_peer.catalogue_band_powers(galaxies, randoms, edges, lmax=4 * edges[-1])
    theirs = mean - windows @ sky.cl[: windows.shape[1]]
    mended = theirs - namaster_peer.bias_of_the_mean(1.0 * mask, edges, sky.cl, 4 * edges[-1])
    found = {
        "galdens": ours,
        "less NaMaster": ours - theirs,
        "less NaMaster, with the mean's bias": ours - mended,
    }
    header("in errors", *(f"ℓ from {low}" for low in edges[:-1]))
    for name, values in found.items():
        row(name, *values / bands.std)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sections = {each.__name__: each for each in (templates, deep, rows, agreement)}
    run_sections(__doc__, sections, list(sections))
