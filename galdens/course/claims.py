"""The paper's claims, as measurements with fixed thresholds."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from galdens.errors import check_integer
from galdens.methods.augment import augment
from galdens.methods.sparse import inpaint_sparse
from galdens.result import Reconstruction
from galdens.runtime.seeds import Seed, seed_of, stream
from galdens.runtime.workers import Progress
from galdens.simulate import mock_survey
from galdens.spectra.tools import band_powers, map_spectrum, variance
from galdens.sphere.transforms import low_pass
from galdens.survey import Survey
from galdens.validate.inpainting import SEAMLESS, edge_distance, seam_test

__all__ = ["Claim", "both_m2", "claims_on_mocks", "four_spectra", "measure_claims", "verdict_table"]

SHOWN = 200  # the last ℓ of the paper's maps
CLEAR = 2.0  # the contrast of a discontinuity that is clearly seen
EMPTY = 0.25  # of the sky's variance: half its rms
DEEP = 5.0  # degrees from any observed pixel
CLOSER = 0.9  # M1's distance from theory over M2's
SIMILAR = (0.7, 1.4)  # M1's power over M2's
KEPT = 0.2  # the rms change of the observed sky, over its own rms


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


Claims = dict[str, Claim]


def both_m2(survey: Survey, workers: int | None = None) -> dict[str, Reconstruction]:
    """M2 with galdens's "soft" threshold, which stops at the shot noise, and with the classic "hard" one."""
    return {
        "soft": inpaint_sparse(survey, workers=workers),
        "hard": inpaint_sparse(survey, threshold="hard", noise_floor=0, workers=workers),
    }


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
    return edge_distance(survey.observed) > DEEP


def _change(survey: Survey, delta: NDArray) -> float:
    """The rms by which a map departs from the observed sky at ℓ ≤ 32, over that sky's rms."""
    data = survey.counts / survey.mean_count - survey.completeness
    return float(low_pass(survey.completeness * delta - data, 32).std() / low_pass(data, 32).std())


def measure_claims(survey: Survey, theory: NDArray, m1: Reconstruction, m2: Reconstruction) -> Claims:
    """Each claim, by a short name. "Closer to theory" comes for each pairing of map and estimate.

    "map_map" is the paper's own pairing. The masked region is judged at ℓ ≤ 200, as in its Figure 1.
    """
    shown = low_pass(m2.mean, SHOWN)
    curves = four_spectra(m1, m2)
    m1_contrast = seam_test([low_pass(draw, SHOWN) for draw in m1.draws], survey.observed).contrast
    transitions = seam_test(shown, survey.observed).contrast
    # The yardstick is the sky's variance without its shot noise, which would make any region look empty.
    deep_variance = shown[deep_gap(survey)].var() / variance(m2.cl[: SHOWN + 1])
    (m1_low,), (m2_low,) = band_powers([curves["m1_map"][:20], curves["m2_map"][:20]], [2, 20])
    low_modes = float(m1_low / m2_low)
    claims = {
        "m1_seam": Claim(
            "1. M1's inpainting looks like sky, with no discontinuity", "contrast", m1_contrast, 0, SEAMLESS
        ),
        "m2_gap": Claim(
            "2a. M2's inpainting has no structure", "deep variance over the sky's", deep_variance, 0, EMPTY
        ),
        "m2_transitions": Claim("2b. M2's transitions are clear", "contrast", transitions, CLEAR, np.inf),
        "low_modes": Claim("3a. The first modes are similar", "M1 over M2, ℓ < 20", low_modes, *SIMILAR),
    }
    off = {name: distance(cl, theory) for name, cl in curves.items()}
    for first, second in (("map", "map"), ("estimate", "map"), ("estimate", "estimate"), ("map", "estimate")):
        ours = off[f"m1_{first}"]
        theirs = off[f"m2_{second}"]
        statement = f"3b. M1's {first} is closer to theory than M2's {second}"
        if first == second == "map":
            statement += " (the paper's pairing)"
        measure = f"{ours:.1%} off over {theirs:.1%} off"
        claims[f"{first}_{second}"] = Claim(statement, measure, ours / theirs, 0, CLOSER)
    change = max(_change(survey, each.mean) for each in (m1, m2))
    return claims | {"kept": Claim("4. Both keep the observed sky", "worse change, ℓ ≤ 32", change, 0, KEPT)}


def claims_on_mocks(
    survey: Survey,
    theory: NDArray,
    mocks: int = 20,
    *,
    rng: Seed = None,
    workers: int | None = None,
    progress: Progress = None,
    **settings: Any,
) -> dict[str, list[Claims]]:
    """The claims on log-normal mocks of this theory, seen through the survey's mask at its density.

    Give `theory` up to ℓ = 3·nside - 1: a sky with no power above the band limit is too easy to inpaint.
    `settings` go to `augment`. Returns a list, with an entry for each mock, for each of `both_m2`.
    """
    seed = seed_of(rng)
    measured: dict[str, list[Claims]] = {"soft": [], "hard": []}
    like: dict[str, Any] = {"mean_count": survey.mean_count, "completeness": survey.completeness}
    for index in range(check_integer("mocks", mocks, 0)):
        random = stream(seed, index)
        mock = mock_survey(survey.nside, cl=theory, rng=random, **like).survey
        m1 = augment(mock, rng=random, workers=workers, **settings)
        for name, m2 in both_m2(mock, workers).items():
            measured[name].append(measure_claims(mock, theory, m1, m2))
        if progress is not None:
            progress(index + 1, mocks)
    return measured


def verdict_table(claims: Mapping[str, Claim], mocks: Sequence[Claims] = ()) -> str:
    """The claims as a table in Markdown, beside their range over any `mocks`, and the verdicts in a line."""
    heading = ["claim", "measure", "holds if", "value", "verdict"]
    if mocks:
        heading += [f"{len(mocks)} mocks", "holds in"]
    rows = [heading, [":--"] * len(heading)]
    for name, claim in claims.items():
        verdict = "holds" if claim.holds else "**fails**"
        row = [claim.statement, claim.measure, _condition(claim), f"{claim.value:.2f}", verdict]
        if mocks:
            values = [each[name].value for each in mocks]
            holding = sum(each[name].holds for each in mocks)
            row += [f"{min(values):.2f} to {max(values):.2f}", str(holding)]
        rows.append(row)
    summary = (
        f"Claim 1 {_verdict(claims['m1_seam'])}. "
        f"Claim 2 {_verdict(claims['m2_gap'], claims['m2_transitions'])}. "
        f"Claim 3 {_verdict(claims['low_modes'], claims['map_map'])}, with the paper's pairing. "
        f"Claim 4 {_verdict(claims['kept'])}."
    )
    return "\n".join([*(f"| {' | '.join(row)} |" for row in rows), "", summary])


def _condition(claim: Claim) -> str:
    if claim.high == np.inf:
        return f"≥ {claim.low:g}"
    if claim.low == 0:
        return f"≤ {claim.high:g}"
    return f"{claim.low:g} to {claim.high:g}"


def _verdict(*parts: Claim) -> str:
    if all(part.holds for part in parts):
        return "holds"
    if any(part.holds for part in parts):
        return "holds in only one of its two parts"
    return "fails"
