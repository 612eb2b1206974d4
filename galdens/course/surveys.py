"""The survey behind a notebook's `survey` parameter."""

from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from galdens.errors import check_choice, check_integer

if TYPE_CHECKING:
    from galdens.survey import Survey

__all__ = ["choose_survey", "faint_and_bright", "resolve_survey", "survey_and_hidden", "survey_and_theory"]

SURVEYS = ("auto", "mock", "2mass", "2mpz", "2mass-xsc")
_FINEST = {"2mass": 64, "2mpz": 512}  # the count maps, in the order that "auto" tries them
_GET = (
    'For the paper\'s galaxies (0.4 MB, nside 64 at most), set survey = "2mass" in a notebook. '
    "In a terminal, use --survey 2mass or make figures SURVEY=2mass."
)
FALLBACK = f"The data folder has no survey for this run, so it uses a mock. {_GET}"
_CLEAR_LATITUDE = 10  # degrees: nearer the Galactic plane, dust and stars thin the counts
_CLEAR_DUST = 0.4  # E(B-V): so does thicker dust, anywhere


def resolve_survey(name: str, nside: int | None = None) -> str:
    """The name itself; for "auto", the first of "2mass", "2mpz" and "mock" that is at hand at this nside."""
    from galdens.io.named import is_available

    if check_choice("survey", name, SURVEYS) != "auto":
        return name
    fitting = (each for each, finest in _FINEST.items() if not nside or finest % nside == 0)
    return next(filter(is_available, fitting), "mock")


def choose_survey(name: str, nside: int | None) -> tuple[str, int, str]:
    """A run's survey and nside, and a line for the user if "auto" does not give the 2MASS map.

    Without an nside, that map and the mock that stands in for it take 64, and all others 128.
    """
    chosen = resolve_survey(name, None if nside is None else check_integer("nside", nside, 16))
    notes = {"mock": FALLBACK, "2mpz": f"This run uses 2MPZ, which is not the paper's catalogue. {_GET}"}
    note = notes.get(chosen, "") if name == "auto" else ""
    if nside is None:
        like_2mass = chosen == "2mass" or note == FALLBACK
        nside = _FINEST["2mass"] if like_2mass else 128
    return chosen, nside, note


def survey_and_theory(
    name: str, nside: int, seed: int, *, lmax: int | None = None
) -> tuple["Survey", NDArray[np.float64]]:
    """The survey, and the theory of its pixelised δ to `lmax` (by default 2·nside). `seed` makes the mock."""
    from galdens.io.named import load_survey
    from galdens.simulate import mock_survey
    from galdens.theory import theory_cl

    name = resolve_survey(name, check_integer("nside", nside, 16))
    survey = mock_survey(nside, rng=seed).survey if name == "mock" else load_survey(name, nside)
    return survey, theory_cl("2mpz" if name == "2mpz" else "2mass-xsc", lmax or 2 * nside, nside=nside)


def survey_and_hidden(name: str, nside: int, seed: int) -> tuple["Survey", "Survey"]:
    """A survey at nside 64 or less, and counts that go on behind its mask, for `validate.score_gap`.

    It is 2MASS if that is at hand and `name` is not "mock", and otherwise a mock.
    """
    from galdens.io.named import load_survey
    from galdens.simulate import galactic_mask, mock_survey
    from galdens.sphere.pixels import angles

    nside = min(check_integer("nside", nside, 16), _FINEST["2mass"])
    if name == "mock" or resolve_survey("auto", nside) != "2mass":
        mock = mock_survey(nside, rng=seed)
        hidden = replace(mock.survey, counts=mock.full_counts, completeness=galactic_mask(nside, 0))
        return mock.survey, hidden
    whole = load_survey("2mass", nside, masked=False)
    clear = np.abs(90 - np.degrees(angles(nside)[0])) > _CLEAR_LATITUDE
    return load_survey("2mass", nside), replace(whole, completeness=whole.completeness * clear)


def faint_and_bright(
    catalogue: str | PathLike[str] | None, nside: int, seed: int
) -> tuple["Survey", "Survey", "Survey"]:
    """Two tracers with no galaxy in common, and the first one's counts behind its mask, where they are sound.

    With a `catalogue` of 2MRS they are 2MASS less 2MRS, and 2MRS, which sees closer to the Milky Way.
    With None they are mocks of a like kind.
    """
    from galdens.sphere.pixels import angles

    theta, longitude = np.degrees(angles(check_integer("nside", nside, 16, _FINEST["2mass"])))
    latitude = np.abs(90 - theta)
    if catalogue is None:
        return _mock_tracers(nside, latitude, seed)
    return _real_tracers(catalogue, nside, latitude, longitude)


def _mock_tracers(nside: int, latitude: NDArray, seed: int) -> tuple["Survey", "Survey", "Survey"]:
    """A million faint galaxies in a near and a far field, and 50,000 bright ones in the near field."""
    from galdens.simulate import galactic_mask, mock_survey

    rng = np.random.default_rng(seed)
    near = mock_survey(nside, amplitude=1.7, rng=rng)
    far = mock_survey(nside, amplitude=1, rng=rng)
    per_pixel = 1 / near.delta.size
    faint_counts = rng.poisson(1e6 * per_pixel * (1 + 0.45 * near.delta + 0.55 * far.delta))
    bright_counts = rng.poisson(5e4 * per_pixel * (1 + near.delta))
    clear = np.where(latitude > _CLEAR_LATITUDE, 1.0, 0.0)
    hidden = replace(far.survey, counts=faint_counts, completeness=clear, name="faint")
    faint = replace(hidden, completeness=galactic_mask(nside, 15))
    bright = replace(
        hidden, counts=bright_counts, completeness=np.where(latitude > 5, 1.0, 0.0), name="bright"
    )
    return faint, bright, hidden


def _real_tracers(
    catalogue: str | PathLike[str], nside: int, latitude: NDArray, longitude: NDArray
) -> tuple["Survey", "Survey", "Survey"]:
    from galdens.io.named import dust_map, load_survey
    from galdens.io.read import read_survey

    # 2MRS covers |b| > 5°, and |b| > 8° within 30° of the Galactic centre. Half a pixel is added to that.
    bright = read_survey(catalogue, nside=nside, frame="galactic", latitude_cut=5)
    bulge = np.abs(longitude - 180) > 150
    seen = latitude > np.where(bulge, 8 + 30 / nside, 0)

    counts = np.maximum(load_survey("2mass", nside, masked=False).counts - bright.counts, 0)
    masked = load_survey("2mass", nside)
    # Where the mask cuts a coarse pixel, its share of the bright galaxies is unknown.
    whole_pixels = masked.completeness == 1
    faint = replace(masked, counts=counts, completeness=whole_pixels, name="2MASS less 2MRS", notes=())

    clear = latitude > _CLEAR_LATITUDE
    dust = dust_map(nside, "galactic")
    if dust is not None:
        clear &= dust < _CLEAR_DUST
    hidden = replace(faint, counts=counts, completeness=clear.astype(float))
    return faint, replace(bright, completeness=bright.completeness * seen, name="2MRS", notes=()), hidden
