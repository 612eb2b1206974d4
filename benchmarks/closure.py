"""The closure test of docs/results.md: python -m benchmarks.closure [--seeds N] [--nside N]

Each mock release goes through `galdens joint --sacc`. The amplitude of its spectra is then fitted from the
SACC file alone, with pyccl, in the way that firecrown does. The true amplitude is 1.
"""

import argparse
import io
import tempfile
import time
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyccl
import sacc
from numpy.typing import NDArray

import galdens
import galdens.cli
from benchmarks.report import header, row
from galdens.course import mock_release


@dataclass(frozen=True)
class Closure:
    """What one release gave back.

    `pulls` are those of the bandpowers from the true theory, and `chi2` is their χ². `covered` is the share
    of the pixels whose 90% interval covers the true δ, on the observed sky and in the mask. `slope_pulls`
    are those of each bin's slope with the depth.
    """

    amplitude: float
    error: float
    pulls: NDArray
    chi2: float
    covered: NDArray
    slope_pulls: NDArray
    warnings: list[str]

    @property
    def pull(self) -> float:
        """The amplitude's distance from the truth, in errors."""
        return (self.amplitude - 1) / self.error


def theory_vector(data: sacc.Sacc) -> NDArray:
    """The bandpowers that pyccl predicts from the file's n(z) and windows, in the file's order.

    As in firecrown's `extract_window_function` and `TwoPoint`, each window is divided by its sum, and the
    theory is 0 at ℓ = 0 and 1.
    """
    cosmology = pyccl.Cosmology(
        Omega_c=mock_release.OMEGA_M - 0.05, Omega_b=0.05, h=mock_release.HUBBLE, n_s=1, sigma8=0.8
    )
    log_k = np.linspace(np.log(1e-5), np.log(100), 400)
    scale_factors = np.linspace(0.5, 1, 6)
    log_power = np.tile(np.log(mock_release.galaxy_power(np.exp(log_k))), (len(scale_factors), 1))
    power = pyccl.Pk2D(a_arr=scale_factors, lk_arr=log_k, pk_arr=log_power)
    tracers = {
        name: pyccl.NumberCountsTracer(
            cosmology, has_rsd=False, dndz=(tracer.z, tracer.nz), bias=(tracer.z, np.ones_like(tracer.z))
        )
        for name, tracer in data.tracers.items()
        if tracer.quantity == "galaxy_density"
    }
    for name in data.tracers.keys() - tracers.keys():
        tracers[name] = pyccl.CMBLensingTracer(cosmology, z_source=1090)

    theory = np.empty(len(data.mean))
    for one, other in data.get_tracer_combinations():
        rows = data.indices(tracers=(one, other))
        window = data.get_bandpower_windows(rows)
        cl = np.zeros(len(window.values))
        cl[2:] = pyccl.angular_cl(cosmology, tracers[one], tracers[other], window.values[2:], p_of_k_a=power)
        theory[rows] = cl @ (window.weight / window.weight.sum(axis=0))
    return theory


def command_line(arguments: Sequence[str]) -> list[str]:
    """Run galdens quietly, and return its warnings."""
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as errors:
        code = galdens.cli.main(list(arguments))
    reports = [line for line in errors.getvalue().splitlines() if line.startswith("galdens:")]
    if code != 0:
        raise RuntimeError(" ".join(reports))
    return reports


def close(folder: Path, nside: int, seed: int, more_arguments: Sequence[str] = ()) -> Closure:
    """Write a release into `folder`, analyse it, and compare with its truth."""
    release = mock_release.write_release(folder, nside=nside, rng=seed)
    outputs = ["-o", str(folder / "joint.fits"), "--sacc", str(folder / "bands.sacc"), "--overwrite"]
    command = ["joint", *release.arguments, *outputs, "--seed", str(seed), "--workers", "1", *more_arguments]
    reports = command_line(command)

    data = sacc.Sacc.load(str(folder / "bands.sacc"))
    theory, covariance = theory_vector(data), data.covariance.dense
    weights = np.linalg.solve(covariance, theory)
    residual = data.mean - theory

    joint = galdens.read_result(folder / "joint.fits")
    covered, slope_pulls = [], []
    for result, truth in zip(joint, release.delta, strict=True):
        low, high = np.quantile(result.draws, [0.05, 0.95], axis=0, method="weibull")
        inside = (low <= truth) & (truth <= high)
        covered.append([inside[result.observed].mean(), inside[~result.observed].mean()])
        slopes = result.coefficients["depth"]
        slope_pulls.append((slopes.mean() - mock_release.DEPTH_SLOPE) / slopes.std())

    return Closure(
        amplitude=weights @ data.mean / (weights @ theory),
        error=(weights @ theory) ** -0.5,
        pulls=residual / np.sqrt(np.diag(covariance)),
        chi2=residual @ np.linalg.solve(covariance, residual),
        covered=np.mean(covered, axis=0),
        slope_pulls=np.array(slope_pulls),
        warnings=reports,
    )


def mean_and_error(values: Sequence[float] | NDArray) -> str:
    """The mean and its standard error, as text."""
    return f"{np.mean(values):.3f} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.3f}"


def summarise(closures: Sequence[Closure]) -> None:
    """Print the table of docs/results.md."""
    pulls = np.array([each.pull for each in closures])
    header("quantity", "found", "should be")
    row("amplitude", mean_and_error([each.amplitude for each in closures]), "1")
    row("its error in one release", float(np.mean([each.error for each in closures])), "")
    row("its mean pull", mean_and_error(pulls), "0")
    row("the scatter of its pulls", float(pulls.std(ddof=1)), "1")
    row("its 68% interval covers", mean_and_error(np.abs(pulls) <= 1), "0.68")
    row(
        "χ² of the true theory, per bandpower",
        mean_and_error([each.chi2 / len(each.pulls) for each in closures]),
        "1",
    )
    row("90% pixel intervals cover, observed", mean_and_error([each.covered[0] for each in closures]), "0.90")
    row("90% pixel intervals cover, masked", mean_and_error([each.covered[1] for each in closures]), "0.90")
    row(
        "mean pull of the slope with depth",
        mean_and_error([each.slope_pulls.mean() for each in closures]),
        "0",
    )
    row("releases with a warning", sum(bool(each.warnings) for each in closures), "0")
    print("\nThe mean pull of each band, for the spectra (0, 0), (0, 1) and (1, 1):")
    print(np.mean([each.pulls for each in closures], axis=0).reshape(3, -1).round(2))


def main() -> None:
    """Run the releases, with a row for each, and summarise them."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--nside", type=int, default=32)
    arguments = parser.parse_args()

    closures = []
    header("seed", "amplitude", "pull", "χ²", "covered, observed", "masked", "CPU seconds", "warnings")
    for seed in range(arguments.first, arguments.first + arguments.seeds):
        start = time.process_time()
        with tempfile.TemporaryDirectory() as folder:
            found = close(Path(folder), arguments.nside, seed)
        closures.append(found)
        seconds = round(time.process_time() - start)
        row(seed, found.amplitude, found.pull, found.chi2, *found.covered, seconds, " ".join(found.warnings))
    summarise(closures)


if __name__ == "__main__":
    main()
