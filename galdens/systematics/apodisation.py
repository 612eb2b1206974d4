"""Tells a mask that was tapered for a pseudo-C_ℓ code from a completeness, which the counts follow."""

import math

import numpy as np

from galdens.errors import warn
from galdens.survey import Survey

# Pixels below the first share of the highest completeness are compared with those above the second.
_TAPER = 0.45
_WHOLE = 0.9
# A taper has about three times the galaxies that it should. Clustering hardly gives this excess,
_EXCESS = 1.6
# and neither does shot noise, beyond this many of its errors and in this many pixels.
_SIGMAS = 6
_LEAST_PIXELS = 30
_LEAST_LEVELS = 5  # distinct values: a taper is a ramp, and no step


def warn_if_apodised(survey: Survey) -> bool:
    """Warn, and return True, if the counts do not fall where the mask does."""
    completeness = survey.completeness / survey.completeness.max()
    taper = survey.observed & (completeness < _TAPER)
    whole = completeness > _WHOLE
    if min(taper.sum(), whole.sum()) < _LEAST_PIXELS or np.unique(completeness[taper]).size < _LEAST_LEVELS:
        return False
    found = survey.counts[taper].sum()
    expected = completeness[taper].sum() * survey.counts[whole].sum() / completeness[whole].sum()
    if expected > 0 and found > _EXCESS * expected + _SIGMAS * math.sqrt(expected):
        warn(
            f"the mask seems apodised: where it is below {_TAPER}, there are {found / expected:.1f} times "
            "the galaxies that it allows. A mask is read as the completeness, so a taper adds false power: "
            "give the mask as it was before it was apodised."
        )
        return True
    return False
