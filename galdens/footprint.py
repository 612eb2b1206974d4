"""What a survey's footprint lets it measure."""

import math

from galdens.errors import warn
from galdens.sphere.pixels import SQUARE_DEGREES
from galdens.survey import Survey, check_survey

__all__ = ["warn_of_small_footprint"]

_SMALL = 0.15  # of the sky


def warn_of_small_footprint(survey: Survey) -> None:
    """Warn if the survey sees under 15% of the sky's modes, and say which scales it can measure.

    The share is ⟨w⟩² / ⟨w²⟩, which does not depend on the scale of the completeness w. A patch of that
    area holds one wavelength at ℓ = √(π / share), and cannot tell closer multipoles apart.
    """
    check_survey(survey)
    share = survey.sky_fraction**2 / float((survey.completeness**2).mean())
    if share >= _SMALL:
        return
    ell = math.ceil(math.sqrt(math.pi / share))
    spectrum = f"the spectrum above ℓ ≈ {ell}, in bands at least that wide"
    if ell > survey.nside:
        spectrum = f"with an --nside of {2 ** math.ceil(math.log2(ell))} or more, {spectrum}"
    warn(
        f"the footprint is small, {100 * share:.2g}% of the sky ({share * SQUARE_DEGREES:,.0f} deg²), so "
        f"most modes are unseen. It can measure the density inside it and {spectrum}. It cannot measure "
        "larger scales, the dipole, or the sky far outside it: there a result shows only its prior."
    )
