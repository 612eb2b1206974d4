"""Hold-out tests: split a survey, and score a map on the galaxies that it has not seen."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from inspect import signature
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError, check_choice, check_integer, check_number
from galdens.methods.registry import METHODS
from galdens.result import Reconstruction
from galdens.runtime.seeds import Seed, generator
from galdens.sphere.pixels import coarse_pixels
from galdens.survey import Survey, as_shared, check_survey

# A linear method can predict a density of 0 or less, which one galaxy there would make infinitely wrong.
DENSITY_FLOOR = 0.1
_PATCH_SIDE = 4  # pixels along the side of a hidden patch, by default


def check_match(result: Reconstruction, *surveys: Survey) -> None:
    """Refuse a result and surveys that do not lie on the same pixels."""
    for survey in surveys:
        check_survey(survey)
    if not isinstance(result, Reconstruction):
        raise InputError(f"result is a {type(result).__name__}: give a method's result.")
    maps: list[Reconstruction | Survey] = [result, *surveys]
    for one, other in combinations(maps, 2):
        if one.nside != other.nside or (one.frame and other.frame and one.frame != other.frame):
            raise InputError(f"{one!r} does not match {other!r}: give both the same nside and frame.")


def split_galaxies(survey: Survey, fraction: float = 0.5, *, rng: Seed = None) -> tuple[Survey, Survey]:
    """Hold out each galaxy with chance `fraction`. Returns the surveys (kept, held out).

    Given δ the two are independent. Their completeness is scaled, so both have the survey's m̄.
    """
    check_survey(survey)
    fraction = check_number("fraction", fraction, 0, 1, strict=True)
    return split_survey(survey, generator(rng).binomial(survey.counts, fraction), fraction)


def hide_patches(
    survey: Survey, fraction: float = 0.1, *, patch_nside: int | None = None, rng: Seed = None
) -> tuple[Survey, Survey]:
    """Hide this fraction of the observed patches. Returns the surveys (kept, hidden).

    A patch is a pixel of `patch_nside`: by default 4 by 4 pixels, since wider ones leave little to predict.
    """
    check_survey(survey)
    fraction = check_number("fraction", fraction, 0, 1, strict=True)
    if patch_nside is None:
        patch_nside = max(1, survey.nside // _PATCH_SIDE)
    patch = coarse_pixels(survey.nside, check_integer("patch_nside", patch_nside, 1, survey.nside))
    seen = np.unique(patch[survey.observed])
    chosen = generator(rng).choice(seen, max(1, round(fraction * seen.size)), replace=False)
    hidden = np.isin(patch, chosen)
    return split_survey(survey, survey.counts * hidden, hidden)


def split_survey(survey: Survey, held: NDArray, share: float | NDArray) -> tuple[Survey, Survey]:
    """The surveys (kept, held out), if the counts `held` are this `share` of each pixel's galaxies."""
    if not 0 < held.sum() < survey.counts.sum():
        raise InputError("one side of the split has no galaxies: change fraction, or use a larger survey.")
    # Both sides have the survey's completeness, and so the whole of its error in common.
    shared_errors = {**survey.shared_errors, **as_shared(survey.completeness_error)}
    both = replace(survey, shared_errors=shared_errors, notes=())
    return (
        replace(both, counts=survey.counts - held, completeness=survey.completeness * (1 - share)),
        replace(both, counts=held, completeness=survey.completeness * share),
    )


@dataclass(frozen=True)
class Score:
    """How well a map predicts counts that it has not seen.

    Attributes
    ----------
    log_score : float
        The gain in Poisson log-likelihood over a uniform sky, in nats a held-out galaxy. Higher is better.
    error : float
        The standard error of `log_score`, from its scatter between pixels. Two methods scored on one
        split share most of that scatter, so their difference is better known than this.
    """

    log_score: float
    error: float


def modulation(result: Reconstruction) -> NDArray:
    """What multiplies the counts beside the completeness and δ: the selection, and the dipole."""
    if result.dipole is None:
        return result.selection
    return result.selection * np.exp(result.dipole.map(result.nside))


def score(result: Reconstruction, held_out: Survey) -> Score:
    r"""Score a result's mean, raised to 1 + δ ≥ 0.1, on counts that it was not made from.

    The prediction is scaled to the held-out total, so that only the pattern counts. With :math:`\hat y` for
    that prediction and :math:`\bar y` for a uniform sky's, the score is

    .. math:: \sum \big[y \log(\hat y / \bar y) - (\hat y - \bar y)\big] \,\Big/ \sum y.
    """
    check_match(result, held_out)
    seen = held_out.observed
    counts = held_out.counts[seen]
    weight = (held_out.completeness * modulation(result))[seen]
    density = np.maximum(1 + result.mean[seen], DENSITY_FLOOR)
    density /= np.average(density, weights=weight)
    uniform = weight * counts.sum() / weight.sum()
    gain = counts * np.log(density) - uniform * (density - 1)
    return Score(float(gain.sum() / counts.sum()), float(gain.std() * np.sqrt(gain.size) / counts.sum()))


def cross_validate(
    survey: Survey,
    method: str | Callable[..., Reconstruction],
    *,
    holdout: str = "galaxies",
    fraction: float | None = None,
    rng: Seed = None,
    **options: Any,
) -> Score:
    """Hold out part of a survey, run `method(rest, **options)`, and score its prediction.

    Parameters
    ----------
    method : name or callable
        "augment", "posterior", "sparse", "wiener", or any function from a survey to a result.
    holdout : "galaxies" or "patches"
        Random galaxies test the denoising, and hidden patches test the inpainting.
    fraction : float
        The share held out: by default half of the galaxies, or a tenth of the patches.
    rng : int or numpy.random.Generator
        Give the same seed to every candidate, so that all are scored on one split.

    Examples
    --------
    >>> from galdens.simulate import mock_survey
    >>> survey = mock_survey(16, mean_count=20, rng=0).survey
    >>> wiener, sparse = (cross_validate(survey, method, rng=1).log_score for method in ("wiener", "sparse"))
    >>> wiener > 0 > sparse  # M2 keeps the noise
    True
    """
    run = method if callable(method) else METHODS[check_choice("method", method, METHODS)]
    by_galaxy = check_choice("holdout", holdout, ("galaxies", "patches")) == "galaxies"
    split: Callable[..., tuple[Survey, Survey]] = split_galaxies if by_galaxy else hide_patches
    random = generator(rng)
    share = {} if fraction is None else {"fraction": fraction}
    kept, held_out = split(survey, **share, rng=random)
    if "rng" in signature(run).parameters:
        options["rng"] = random
    return score(run(kept, **options), held_out)
