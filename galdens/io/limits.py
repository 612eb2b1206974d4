"""How large a map may be, checked before anything is allocated."""

from galdens.errors import InputError
from galdens.memory import available_memory

MAX_NSIDE = 8192
_SURVEY_BYTES = 100  # a pixel, at the peak of binning and checking


def check_fits_in_memory(size: float, what: str, remedy: str) -> None:
    """Refuse to allocate `size` bytes if the process may not have them."""
    if size > (have := available_memory()):
        raise InputError(
            f"{what} needs about {size / 1e9:.1f} GB, and {have / 1e9:.1f} GB is all there is: {remedy}."
        )


def check_survey_fits(nside: int) -> None:
    """Refuse a resolution at which the survey itself cannot be held."""
    check_fits_in_memory(12 * nside**2 * _SURVEY_BYTES, f"a survey at nside {nside}", "give a lower --nside")
