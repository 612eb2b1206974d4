"""The survey behind a notebook's `survey` parameter."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from galdens.errors import check_choice, check_integer

if TYPE_CHECKING:
    from galdens.survey import Survey

SURVEYS = ("auto", "mock", "2mpz", "2mass-xsc")
FALLBACK = (
    "2MPZ is not in the data folder, so this run uses a mock. "
    "For real galaxies (a 4 MB download), set the survey to 2mpz: --survey 2mpz, or make figures SURVEY=2mpz."
)


def resolve_survey(name: str) -> str:
    """The name itself; for "auto", "2mpz" if that needs no download, and otherwise "mock"."""
    from galdens.io.named import is_available

    if check_choice("survey", name, SURVEYS) != "auto":
        return name
    return "2mpz" if is_available("2mpz") else "mock"


def survey_and_theory(name: str, nside: int, seed: int) -> tuple["Survey", NDArray[np.float64]]:
    """The survey, and the theory spectrum of its pixelised δ up to ℓ = 2·nside. `seed` makes the mock."""
    from galdens.io.named import load_survey
    from galdens.simulate import mock_survey
    from galdens.theory import theory_cl

    nside, name = check_integer("nside", nside, 16), resolve_survey(name)
    if name == "mock":
        mock = mock_survey(nside, rng=seed)
        return mock.survey, mock.cl[: 2 * nside + 1]
    return load_survey(name, nside), theory_cl(name, 2 * nside, nside=nside)
