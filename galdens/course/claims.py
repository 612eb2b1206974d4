"""The paper's three claims, as measurements with fixed thresholds."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from galdens.io.pixels import grid
from galdens.result import Reconstruction
from galdens.spectra import band_powers, map_spectrum, variance
from galdens.sphere import low_pass
from galdens.survey import Survey
from galdens.validate import seam_ratio

SEAMLESS = (0.7, 1.4)  # the variance in the gap over that outside
EMPTY = 0.25  # of the sky's variance: half its rms
CLOSER = 0.9  # M1's distance from theory over M2's
DEEP = 5.0  # degrees from any observed pixel


class Claim(NamedTuple):
    """A statement, the number that tests it, and the range in which it holds."""

    statement: str
    measure: str
    value: float
    low: float
    high: float

    @property
    def holds(self) -> bool:
        """Whether the value lies in the range."""
        return bool(self.low <= self.value <= self.high)


def four_spectra(m1: Reconstruction, m2: Reconstruction) -> dict[str, NDArray[np.float64]]:
    """Each method's estimate of the sky's spectrum, and the spectrum of its map (for M1, of its draws)."""
    return {
        "m1_estimate": m1.cl,
        "m1_map": np.mean([map_spectrum(draw) for draw in m1.draws], axis=0),
        "m2_estimate": m2.cl,
        "m2_map": map_spectrum(m2.mean),
    }


def distance(cl: NDArray, theory: NDArray) -> float:
    """The rms of C_ℓ/theory - 1, over bands about ten wide from ℓ = 10 to 100 or the band limit."""
    end = min(101, len(cl), len(theory))
    edges = np.linspace(10, end, (end - 10) // 10 + 1).astype(int)
    return float(np.sqrt(np.mean((band_powers(cl, edges) / band_powers(theory, edges) - 1) ** 2)))


def deep_gap(survey: Survey) -> NDArray[np.bool_]:
    """The pixels more than `DEEP` degrees from any observed one."""
    vectors = grid(survey.nside).pix2vec(np.arange(survey.counts.size))
    reach = 2 * np.sin(np.radians(DEEP) / 2)
    return np.isinf(KDTree(vectors[survey.observed]).query(vectors, distance_upper_bound=reach)[0])


def measure_claims(
    survey: Survey, theory: NDArray, m1: Reconstruction, m2: Reconstruction
) -> dict[str, Claim]:
    """The three claims, the last one for each pairing of spectra. "map_map" is the paper's own pairing."""
    # The yardstick is the sky's variance without its shot noise, which would make any gap look empty.
    gap = low_pass(m2.mean, 200)[deep_gap(survey)].var() / variance(m2.cl[:201])
    seam = seam_ratio(m1.draws, survey.observed)
    claims = {
        "m1_seam": Claim("1. M1 leaves no seam", "variance in the gap over outside", seam, *SEAMLESS),
        "m2_gap": Claim(
            "2. M2's gap has no structure", "variance deep in the gap over the sky's", gap, 0, EMPTY
        ),
    }
    off = {name: distance(cl, theory) for name, cl in four_spectra(m1, m2).items()}
    for first, second in (("map", "map"), ("estimate", "map"), ("estimate", "estimate"), ("map", "estimate")):
        ours, theirs = off[f"m1_{first}"], off[f"m2_{second}"]
        statement = f"3. M1's {first} is closer to theory than M2's {second}"
        statement += " (the paper's pairing)" if first == second == "map" else ""
        measure = f"{ours:.1%} off over {theirs:.1%} off"
        claims[f"{first}_{second}"] = Claim(statement, measure, ours / theirs, 0, CLOSER)
    return claims


def verdict_table(claims: dict[str, Claim]) -> str:
    """The claims as a table in Markdown, and the verdicts in a line."""
    rows = ["| claim | measure | value | holds if | verdict |", "| :-- | :-- | --: | :-- | :-- |"]
    for claim in claims.values():
        needed = f"{claim.low:g} to {claim.high:g}" if claim.low else f"at most {claim.high:g}"
        verdict = "holds" if claim.holds else "**fails**"
        rows.append(f"| {claim.statement} | {claim.measure} | {claim.value:.2f} | {needed} | {verdict} |")
    first, second, third, *others = (claim.holds for claim in claims.values())
    word = {True: "holds", False: "fails"}
    summary = (
        f"Claim 1 {word[first]}. Claim 2 {word[second]}. Claim 3 {word[third]} in the paper's pairing, "
        f"and holds in {sum(others)} of the {len(others)} others."
    )
    return "\n".join([*rows, "", summary])
