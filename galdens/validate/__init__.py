"""Checks of a finished reconstruction.

`holdout` scores a map on galaxies that it has not seen, and `inpainting` tests the masked region.
`predictive` asks whether the posterior's errors hold on real data, and `truth` whether they cover a mock's δ.
"""

from galdens.systematics.null_tests import Trend, trends, usual_templates
from galdens.validate.holdout import Score, cross_validate, hide_patches, score, split_galaxies
from galdens.validate.inpainting import GapScore, Seam, edge_distance, score_gap, seam_ratio, seam_test
from galdens.validate.predictive import Calibration, PredictiveCheck, calibration, predictive_check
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
