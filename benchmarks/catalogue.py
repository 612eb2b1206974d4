"""Time and memory of binning a catalogue: python benchmarks/catalogue.py [--rows N]

The targets: under 1 GB, and ten times the rows in about ten times the time.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

FORMATS = ("csv", "fits", "parquet")


def write(path: Path, rows: int) -> None:
    """A uniform catalogue with three columns."""
    import pyarrow as pa
    from astropy.table import Table
    from pyarrow import csv, parquet

    rng = np.random.default_rng(0)
    columns = {
        "ra": rng.uniform(0, 360, rows).round(6),
        "dec": np.degrees(np.arcsin(rng.uniform(-1, 1, rows))).round(6),
        "z": rng.random(rows).round(4),
    }
    if path.suffix == ".fits":
        Table(columns).write(path)
    else:
        (csv.write_csv if path.suffix == ".csv" else parquet.write_table)(pa.table(columns), path)


def measure(path: Path, rows: int) -> tuple[float, float]:
    """Processor seconds to bin the file, and the process's peak memory in MB."""
    from galdens import read_survey

    start = time.process_time()
    survey = read_survey(path, nside=64)
    seconds = time.process_time() - start
    if survey.counts.sum() != rows:
        sys.exit(f"{path.name}: {survey.counts.sum()} of {rows} rows were binned")
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function in a fresh process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    """Print a line for each format."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10**7)
    rows = parser.parse_args().rows
    print(f"| format | {rows // 10:,} rows | {rows:,} rows | ratio | peak memory |\n" + "| --- " * 5 + "|")
    for name in FORMATS:
        with tempfile.TemporaryDirectory() as folder:
            figures = []
            for size in (rows // 10, rows):
                apart(write, path := Path(folder, f"{size}.{name}"), size)
                figures.append(apart(measure, path, size))
        (few, _), (many, memory) = figures
        print(f"| {name} | {few:.2f} s | {many:.1f} s | {many / few:.1f} | {memory:.0f} MB |", flush=True)


if __name__ == "__main__":
    main()
