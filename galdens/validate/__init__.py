"""Checks of a finished reconstruction.

Does a method predict galaxies that it has not seen? `holdout` asks on the observed sky, and `inpainting`
in the mask. Do the errors cover a mock's true δ? `truth` asks that.

Does the model fit real counts? There are three tests, from the cheapest to the strictest:

- Every posterior run checks the residuals of the counts that it was fitted to, and warns by itself.
- `predictive_check`, in `histogram`, compares the counts' histogram with those of replicas of a result.
- `calibration`, in `predictive`, holds pixels out and runs the posterior again. It alone tests the errors.
"""

from galdens.systematics.null_tests import Trend, trends, usual_templates
from galdens.validate.histogram import PredictiveCheck, predictive_check
from galdens.validate.holdout import Score, cross_validate, hide_patches, score, split_galaxies
from galdens.validate.inpainting import GapScore, Seam, edge_distance, score_gap, seam_ratio, seam_test
from galdens.validate.predictive import Calibration, calibration
from galdens.validate.truth import coverage

__all__ = [
    "Calibration",
    "GapScore",
    "PredictiveCheck",
    "Score",
    "Seam",
    "Trend",
    "calibration",
    "coverage",
    "cross_validate",
    "edge_distance",
    "hide_patches",
    "predictive_check",
    "score",
    "score_gap",
    "seam_ratio",
    "seam_test",
    "split_galaxies",
    "trends",
    "usual_templates",
]
