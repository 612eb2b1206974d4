"""The time and memory of `measure_bands`, for docs/bands.md: python -m benchmarks.bands_speed [SECTION]..."""

import os
import resource
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks import namaster_peer
from benchmarks.report import header, row, run_sections
from galdens import SkyMap, Survey, measure_bands
from galdens.simulate import galactic_mask, mock_survey
from galdens.spectra import band_edges

GALAXIES = 1e7


def tracers(nside: int) -> tuple[Survey, SkyMap]:
    """A log-normal mock under a Galactic mask, and a noisy map that follows it, under another."""
    mock = mock_survey(nside, mean_count=GALAXIES / (12 * nside**2), rng=0)
    noise = np.random.default_rng(1).normal(size=mock.delta.size)
    return mock.survey, SkyMap(mock.delta + noise, galactic_mask(nside, 5), "galactic", mock=True)


def seconds(job: Callable[[], object]) -> float:
    """The processor time that it takes."""
    start = time.process_time()
    job()
    return time.process_time() - start


def peer() -> None:
    """Bandpowers with their covariance, on one thread, against NaMaster's with its Gaussian one."""
    if namaster_peer.nmt is None or os.environ.get("OMP_NUM_THREADS") != "1":
        raise SystemExit("This needs NaMaster and OMP_NUM_THREADS=1: see docs/bands.md.")
    measure_bands(tracers(16), workers=1)  # the imports are not timed
    header("nside", "spectra", "galdens, s", "NaMaster, s", "ratio", "NaMaster at its fastest, s", "ratio")
    for nside in (256, 512):
        survey, kappa = tracers(nside)
        edges = band_edges(2 * nside, lmin=2)
        for name, maps in (("galaxies", []), ("galaxies, and their cross-spectrum with κ", [kappa])):
            ours = seconds(partial(measure_bands, [survey, *maps], edges=edges, rng=0, workers=1))
            cells = []
            for quick in (False, True):
                sky = maps[0] if maps else None
                theirs = seconds(partial(namaster_peer.joint_band_powers, survey, sky, edges, quick=quick))
                cells += [f"{theirs:.1f}", f"{ours / theirs:.2f}"]
            row(nside, name, f"{ours:.1f}", *cells)


def largest() -> None:
    """nside 1024. Run it alone, since the peak of memory is that of the whole process."""
    survey, kappa = tracers(1024)
    header("nside", "spectra", "processor seconds", "peak memory, GB")
    for name, maps in (("galaxies", []), ("galaxies, and their cross-spectrum with κ", [kappa])):
        taken = seconds(partial(measure_bands, [survey, *maps], rng=0, workers=1))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9  # Linux counts in KiB
        row(1024, name, f"{taken:.0f}", f"{peak:.1f}")


if __name__ == "__main__":
    run_sections(__doc__, {"peer": peer, "largest": largest}, ["peer"])
