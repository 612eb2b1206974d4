"""Do weights and randoms pass for clustering? python -m benchmarks.weights

Unclustered catalogues are read with scattered weights, with ten randoms a galaxy, and with both. The first
table has each estimate's mean power over 10 ≤ ℓ ≤ 2·nside, in units of the galaxies' shot noise, with the
standard error of that mean over the seeds. The second has what the weights and the randoms add to the same
galaxies without them. The target is 0, except for the posterior's `cl`: a realised spectrum cannot be
negative, so it lies one or two posterior standard deviations above 0, whatever the noise.
"""

import argparse
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import galdens
from benchmarks.report import header, row
from galdens.methods.registry import METHODS
from galdens.spectra import band_powers

CASES = ("neither", "weights", "randoms", "both")
RANDOMS_PER_GALAXY = 10
LOST_FIBRES = 0.4  # a galaxy's weight is 1 + Poisson(this)


def uniform_points(size: int, rng: np.random.Generator) -> pd.DataFrame:
    """A catalogue with no clustering."""
    return pd.DataFrame(
        {"ra": rng.uniform(0, 360, size), "dec": np.degrees(np.arcsin(rng.uniform(-1, 1, size)))}
    )


def unclustered_survey(case: str, seed: int, nside: int, mean_count: float = 10) -> galdens.Survey:
    """One of the `CASES`, behind a Galactic cut."""
    rng = np.random.default_rng(seed)
    size = round(mean_count * 12 * nside**2)
    galaxies = uniform_points(size, rng)
    options = {}
    if case in ("weights", "both"):
        galaxies["weight"] = 1 + rng.poisson(LOST_FIBRES, size)
        options["weights"] = "weight"
    if case in ("randoms", "both"):
        options["randoms"] = uniform_points(RANDOMS_PER_GALAXY * size, rng)
    return replace(galdens.read_survey(galaxies, nside=nside, latitude_cut=15, **options), mock=True)


def false_power(
    survey: galdens.Survey, seed: int, methods: list[str], mean_count: float = 10
) -> dict[str, float]:
    """The power of the bandpowers and of each method's `cl`, over the shot noise."""
    edges = [10, 2 * survey.nside + 1]
    shot_noise = 4 * np.pi / survey.counts.size / mean_count
    bands = galdens.measure_bands(survey, edges=edges, rng=seed, workers=1)
    found = {"`bands`": bands.mean[0] / shot_noise, "its pull": bands.mean[0] / bands.std[0]}
    for name in methods:
        options = {} if name == "sparse" else {"rng": seed}
        result = METHODS[name](survey, workers=1, **options)
        power = band_powers(result.cl, edges)[0]
        found[f"`cl` of {name}"] = power / shot_noise
        if name == "posterior":
            found["that over its error"] = power / band_powers(result.cl_draws, edges).std()
    return found


def print_means(title: str, tables: dict[str, pd.DataFrame]) -> None:
    """A row for each case, with the mean of each column over the seeds and its standard error."""
    header(title, *next(iter(tables.values())).columns)
    for case, table in tables.items():
        row(case, *(f"{table[name].mean():.3f} ± {table[name].sem():.3f}" for name in table))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--nside", type=int, default=16)
    parser.add_argument("--mean-count", type=float, default=10)
    parser.add_argument("--methods", nargs="*", default=list(METHODS))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    tables = {}
    for case in CASES:
        rows = []
        for seed in range(arguments.seeds):
            survey = unclustered_survey(case, seed, arguments.nside, arguments.mean_count)
            rows.append(false_power(survey, seed, arguments.methods, arguments.mean_count))
        tables[case] = pd.DataFrame(rows)
    print_means("catalogue has", tables)
    print_means("added by", {case: tables[case] - tables["neither"] for case in CASES[1:]})


if __name__ == "__main__":
    main()
