"""Time and memory of reading surveys: python benchmarks/catalogue.py [--rows N] [--against CHECKOUT]

The targets: ten times the rows, of a catalogue, of its randoms, or of a whole release with weights, cuts and
randoms, in about ten times the time and in level memory; no format over 1.5 times slower than in the other
checkout; a fine HealSparse mask in under 2 GB.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

# Each format, and the factor by which it gets fewer rows, since it is slow to write and to read.
FORMATS = {"csv": 1, "fits": 1, "parquet": 1, "hdf5": 1, "ecsv": 30, "ipac": 30, "votable": 30}
RELEASE_FACTOR = 3  # a release has this many times the rows, so that its tenth fills several blocks


def uniform(rows: int) -> dict[str, np.ndarray]:
    """A uniform catalogue with three columns."""
    rng = np.random.default_rng(0)
    dec = np.degrees(np.arcsin(rng.uniform(-1, 1, rows)))
    return {"ra": rng.uniform(0, 360, rows).round(6), "dec": dec.round(6), "z": rng.random(rows).round(4)}


def write(path: Path, rows: int) -> None:
    """Write it in the format that the path ends in."""
    import pyarrow as pa
    from astropy.table import Table
    from pyarrow import csv, parquet

    name = path.suffix[1:]
    if name in ("csv", "parquet"):
        (csv.write_csv if name == "csv" else parquet.write_table)(pa.table(uniform(rows)), path)
    else:
        options = {"path": "galaxies"} if name == "hdf5" else {}
        form = f"ascii.{name}" if name in ("ecsv", "ipac") else name
        Table(uniform(rows)).write(str(path), format=form, **options)


def write_release(folder: Path, rows: int) -> dict[str, Any]:
    """Galaxies with two weights, and ten randoms for each, `rows` in all. Returns how to read them."""
    import healpy as hp
    from astropy.table import Table

    rng = np.random.default_rng(1)
    for name, size in (("galaxies", rows // 10), ("randoms", rows)):
        table = Table(
            {"ra": rng.uniform(0, 360, size), "dec": np.degrees(np.arcsin(rng.uniform(-1, 1, size)))}
        )
        table["z"] = rng.random(size, np.float32)
        table["mag"] = 16 + 6 * rng.random(size, np.float32)
        table["w_sys"] = 0.8 + 0.4 * rng.random(size, np.float32)
        if name == "galaxies":
            table["w_cp"] = (1 + rng.poisson(0.3, size)).astype(np.int16)
        table.write(folder / f"{name}.fits")
    latitude = hp.pix2ang(128, np.arange(12 * 128**2), lonlat=True)[1]
    return {
        "mask": [latitude > -30, rng.random(latitude.size) > 0.02],
        "weights": ["w_sys", "w_cp"],
        "where": {"z": (0.1, 0.9), "mag": (17, 21)},
        "randoms": folder / "randoms.fits",
        "templates": {"depth": 23 + latitude / 90},
        "trim": True,
    }


def measure_release(checkout: str, rows: int) -> tuple[float, float, int]:
    """`measure`, on a release with so many randoms."""
    with tempfile.TemporaryDirectory() as folder:
        options = apart(write_release, Path(folder), rows)
        return apart(measure, checkout, Path(folder, "galaxies.fits"), options)


def write_mask(path: Path) -> None:
    """1,000 deg² at nside 16384, with a completeness of its own in each pixel, and 1% of holes."""
    from healsparse import HealSparseMap

    rng = np.random.default_rng(0)
    size = (16384 // 32) ** 2
    cells = round(1000 / 41253 * 12 * 32**2)
    mask = HealSparseMap.make_empty(32, 16384, np.float32, cov_pixels=np.arange(cells))
    for cell in range(cells):
        pixels = cell * size + np.flatnonzero(rng.random(size) > 0.01)
        mask[pixels] = rng.integers(33, 65, pixels.size).astype(np.float32) / 64
    mask.write(str(path))


def measure(checkout: str, source: Any, options: dict[str, Any]) -> tuple[float, float, int]:
    """Processor seconds to read a survey, the process's peak memory in MB, and the galaxies kept."""
    sys.path.insert(0, checkout)
    from galdens import read_survey

    warnings.simplefilter("ignore")
    start = time.process_time()
    survey = read_survey(source, nside=64, **options)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return time.process_time() - start, peak, int(survey.counts.sum())


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function in a fresh process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def report(name: str, rows: int, few: tuple, many: tuple, other: str = "") -> None:
    """Print one line of the table."""
    times = f"{few[0]:.2f} s | {many[0]:.2f} s | {many[0] / few[0]:.1f}"
    print(f"| {name} | {rows:,} | {times} | {few[1]:.0f}, {many[1]:.0f} MB | {other} |", flush=True)


def main() -> None:
    """Print a line for each format, one for randoms, one for a release, and one for the mask."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10**7)
    parser.add_argument("--against", metavar="CHECKOUT", help="another version of galdens, to time too")
    arguments = parser.parse_args()
    here = str(Path(__file__).parents[1])
    print("| input | rows | a tenth | all | ratio | peak memory | over the other |\n" + "| --- " * 7 + "|")
    for name, fewer in FORMATS.items():
        rows = arguments.rows // fewer
        with tempfile.TemporaryDirectory() as folder:
            paths = {size: Path(folder, f"{size}.{name}") for size in (rows // 10, rows)}
            for size, path in paths.items():
                apart(write, path, size)
            few, many = (apart(measure, here, path, {}) for path in paths.values())
            if [few[2], many[2]] != list(paths):
                sys.exit(f"{name}: only {few[2]} and {many[2]} rows were binned")
            over_other = ""
            if arguments.against and name != "hdf5":  # which the first release does not read
                other = apart(measure, arguments.against, paths[rows], {})
                over_other = f"{many[0] / other[0]:.2f}"
            report(name, rows, few, many, over_other)
            if name == "fits":
                figures = (apart(measure, here, uniform(10**4), {"randoms": path}) for path in paths.values())
                report("fits, as randoms", rows, *figures)
    rows = RELEASE_FACTOR * arguments.rows
    few, many = (measure_release(here, size) for size in (rows // 10, rows))
    report("a release: masks, weights, cuts, randoms, a template and trim", rows, few, many)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "mask.hsp")
        apart(write_mask, path)
        seconds, peak, _ = apart(measure, here, uniform(10**5), {"mask": path})
    print(f"\nA HealSparse mask at nside 16384 over 1,000 deg²: {seconds:.1f} s, {peak:.0f} MB")


if __name__ == "__main__":
    main()
