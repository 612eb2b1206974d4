"""The closure test on a hard footprint: python -m benchmarks.patchy_closure [--seeds N]

Each mock release goes through `galdens bands --sacc`, with no --nside. One amplitude is then fitted to all
five spectra from the SACC file alone, with pyccl. The true amplitude is 1. docs/bands.md has the table.
"""

import argparse
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import sacc
from astropy.table import Table
from numpy.typing import NDArray

from benchmarks.closure import command_line, mean_and_error, theory_vector
from benchmarks.report import header, row
from galdens.course.patchy_release import write_patchy_release


@dataclass(frozen=True)
class Closure:
    """What one release gave back. `pulls` are those of the bandpowers, and `chi2` is their χ² a band."""

    amplitude: float
    error: float
    pulls: NDArray
    chi2: float
    warnings: list[str]

    @property
    def pull(self) -> float:
        """The amplitude's distance from the truth, in errors."""
        return (self.amplitude - 1) / self.error


def close(folder: Path, lmax: int, seed: int, variants: Sequence[Sequence[str]] = ((),)) -> list[Closure]:
    """Write a release into `folder`, and analyse it with each of these further lists of flags.

    The folder also gets theory.csv, the true spectra, which "{folder}" in a flag finds.
    """
    release = write_patchy_release(folder, lmax=lmax, targets=15 * lmax**2, rng=seed)
    columns = {f"cl_{i}_{j}": cl for (i, j), cl in release.spectra.items()}
    Table({"ell": np.arange(len(columns["cl_0_0"])), **columns}).write(folder / "theory.csv", overwrite=True)
    edges = np.linspace(lmax // 8, lmax + 1, 8).astype(int)
    output = folder / "bands.sacc"
    command = ["bands", *release.arguments, "--edges", *map(str, edges), "--sacc", str(output), "--overwrite"]

    closures = []
    for flags in variants:
        own = [flag.format(folder=folder) for flag in flags]
        warnings = command_line([*command, "--seed", str(seed), "--workers", "1", *own])
        data = sacc.Sacc.load(str(output))
        theory, covariance = theory_vector(data), data.covariance.dense
        weights = np.linalg.solve(covariance, theory)
        residual = data.mean - theory
        closures.append(
            Closure(
                amplitude=weights @ data.mean / (weights @ theory),
                error=(weights @ theory) ** -0.5,
                pulls=residual / np.sqrt(np.diag(covariance)),
                chi2=residual @ np.linalg.solve(covariance, residual) / len(residual),
                warnings=warnings,
            )
        )
    return closures


def summarise(found: dict[str, Sequence[Closure]]) -> None:
    """Print a row for each variant, and the mean pull of each band."""
    header("run", "amplitude", "its error", "mean pull", "68% covers", "χ² a band", "with a warning")
    for name, closures in found.items():
        pulls = np.array([each.pull for each in closures])
        row(
            name,
            mean_and_error([each.amplitude for each in closures]),
            float(np.mean([each.error for each in closures])),
            mean_and_error(pulls),
            mean_and_error(np.abs(pulls) <= 1),
            mean_and_error([each.chi2 for each in closures]),
            sum(bool(each.warnings) for each in closures),
        )
    for name, closures in found.items():
        print(f"\n{name}: the mean and the scatter of each band's pull, a row for each spectrum")
        pulls = np.array([each.pulls for each in closures])
        print(np.hstack([pulls.mean(axis=0).reshape(5, -1), pulls.std(axis=0).reshape(5, -1)]).round(2))


def main() -> None:
    """Run the releases, with a row for each, and summarise them."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--lmax", type=int, default=64)
    arguments = parser.parse_args()

    variants = {
        "no pixels": [],
        "no pixels, with --theory": ["--theory", "{folder}/theory.csv"],
        f"--nside {arguments.lmax // 2}": ["--nside", str(arguments.lmax // 2)],
    }
    found: dict[str, list[Closure]] = {name: [] for name in variants}
    header("seed", *variants, "CPU seconds", "the first run's warnings")
    for seed in range(arguments.first, arguments.first + arguments.seeds):
        start = time.process_time()
        with tempfile.TemporaryDirectory() as folder:
            closures = close(Path(folder), arguments.lmax, seed, list(variants.values()))
        for name, each in zip(variants, closures, strict=True):
            found[name].append(each)
        cells = [f"{each.amplitude:.3f} ± {each.error:.3f}, χ² {each.chi2:.2f}" for each in closures]
        row(
            seed,
            *cells,
            round(time.process_time() - start),
            " ".join(each[:60] for each in closures[0].warnings),
        )
    summarise(found)


if __name__ == "__main__":
    main()
