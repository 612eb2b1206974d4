"""The input of every method: galaxy counts and the completeness of each pixel."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from galdens.errors import InputError, check_choice, warn

FRAMES = ("galactic", "equatorial", "ecliptic")
UNSEEN = -1.6375e30
MAX_COUNT = 2**53
_SAME_GALAXIES = 20  # two surveys are one if their counts agree everywhere, and hold at least this many
RANDOMS_LABEL = "randoms "  # starts the label of the shared error that a survey's randoms cause
# Two surveys share points if their sketches have this many in common, and this share. Chance gives far less.
_LEAST_COMMON = 3
_LEAST_SHARED = 0.005
_MAX_ERROR = 10.0  # of the completeness: beyond it, the number is a percentage or a flag

# A count is a spike if it is above SPIKE_FLOOR + SPIKE_FACTOR times this quantile of the observed counts.
_SPIKE_QUANTILE = 0.998
_SPIKE_FACTOR = 3
_SPIKE_FLOOR = 10


def nside_of(values: NDArray, name: str = "the map") -> int:
    """The resolution of one full-sky HEALPix map."""
    nside = math.isqrt(values.size // 12)
    if values.ndim != 1 or nside == 0 or 12 * nside**2 != values.size:
        raise InputError(f"{name} has shape {values.shape}: give one HEALPix map of 12·nside² pixels.")
    return nside


def blanks_as_nan(values: ArrayLike, name: str = "the map") -> NDArray[np.float64]:
    """A float copy of a map, with NaN where it is masked or UNSEEN (in either precision)."""
    try:
        array: Any = np.ma.asarray(values)
        if array.dtype.kind not in "biuf":
            raise TypeError
    except (TypeError, ValueError):
        raise InputError(f"{name} is not an array of real numbers: give a HEALPix map.") from None
    result = array.astype(np.float64).filled(np.nan)
    result[(result > UNSEEN * (1 + 1e-5)) & (result < UNSEEN * (1 - 1e-5))] = np.nan
    return result


class Origin(NamedTuple):
    """A `sphere.points.Sketch` of the galaxies and of the randoms that a survey was binned from, or None."""

    total: int  # of the counts. With any other, they have been changed since
    galaxies: Any
    randoms: Any


@dataclass(frozen=True, eq=False, repr=False)
class Survey:
    """Galaxy counts y on part of the sky, modelled as y ~ Poisson(w m̄ (1 + δ)).

    The arrays are checked, copied and made read-only.

    Parameters
    ----------
    counts : (npix,) array
        Galaxies in each pixel, in RING order. NaN, UNSEEN and masked pixels are unobserved.
        Counts in unobserved pixels are set to zero.
    completeness : (npix,) array
        The share w of each pixel's galaxies that the survey sees: 0 where masked, 1 where complete.
    frame : "galactic", "equatorial", "ecliptic" or None
        The coordinate frame, if it is known.
    completeness_error : (npix,) array or float
        The relative standard error of the completeness, independent between pixels. It is 0 by default.
        `read_survey` sets it from the scatter of the weights and the shot noise of the randoms, and every
        method counts it as noise.
    shared_errors : dict of (npix,) arrays
        The parts of `completeness_error` that other surveys may have too, each under a label. Surveys with
        the same label share that noise, as tomographic bins with one set of randoms do, and their
        cross-spectrum is corrected for it. `read_survey` and `split_galaxies` set them.
    templates : dict of (npix,) arrays
        Named RING maps of whatever may modulate the counts, such as dust, stars or depth. They may be
        NaN, UNSEEN or masked where nothing is observed.
    name : str
        A label for figures and result files.
    mock : bool
        Whether the galaxies are simulated. Figures say so.
    origin : optional
        Set by the readers, to tell whether two surveys were binned from the same points.
    notes : tuple of str
        What a reader understood of its file, a line each.

    Examples
    --------
    >>> survey = Survey(np.full(12, 3), np.repeat([0, 0.5, 1], 4), "galactic")
    >>> survey.sky_fraction, survey.mean_count
    (0.5, 4.0)
    """

    counts: NDArray[np.int64]
    completeness: NDArray[np.float64]
    frame: str | None = None
    _: KW_ONLY
    completeness_error: NDArray[np.float64] = 0.0  # type: ignore[assignment]  # a number becomes a map
    shared_errors: Mapping[str, NDArray[np.float64]] = field(default_factory=dict)
    templates: Mapping[str, NDArray[np.float64]] = field(default_factory=dict)
    name: str = ""
    mock: bool = False
    notes: tuple[str, ...] = field(default=())
    origin: Origin | None = None

    def __post_init__(self) -> None:
        if self.frame is not None:
            check_choice("frame", self.frame, FRAMES)
        counts = blanks_as_nan(self.counts, "counts")
        completeness = blanks_as_nan(self.completeness, "completeness")
        if nside_of(counts, "counts") != nside_of(completeness, "completeness"):
            raise InputError(
                f"counts has {counts.size} pixels and completeness has {completeness.size}: "
                "give both at one nside, or let read_survey match them."
            )
        completeness[np.isnan(completeness) | np.isnan(counts)] = 0
        _check_completeness(completeness)
        np.clip(completeness, 0, 1, out=completeness)
        counts[completeness == 0] = 0
        for name, array in (("counts", whole_counts(counts)), ("completeness", completeness)):
            array.flags.writeable = False
            object.__setattr__(self, name, array)

        observed = completeness > 0
        error = _checked_error(self.completeness_error, observed, "completeness_error")
        object.__setattr__(self, "completeness_error", error)
        object.__setattr__(self, "shared_errors", _checked_shared_errors(self.shared_errors, observed))
        object.__setattr__(self, "templates", _checked_templates(self.templates, observed))

    @property
    def nside(self) -> int:
        """The HEALPix resolution."""
        return nside_of(self.counts)

    @property
    def observed(self) -> NDArray[np.bool_]:
        """Which pixels have a completeness above zero."""
        return self.completeness > 0

    @property
    def sky_fraction(self) -> float:
        """The mean completeness over the whole sky."""
        return float(self.completeness.mean())

    @property
    def mean_count(self) -> float:
        """Galaxies per complete pixel, m̄, on the observed sky."""
        return float(self.counts.sum() / self.completeness.sum())

    @property
    def overdensity(self) -> NDArray[np.float64]:
        """The raw, noisy estimate y / (w m̄) - 1, with NaN where nothing is observed."""
        expected = np.where(self.observed, self.completeness * self.mean_count, np.nan)
        return self.counts / expected - 1

    def __repr__(self) -> str:
        return (
            f"<Survey {self.name!r}{' (mock)' if self.mock else ''}: {self.counts.sum():,} galaxies, "
            f"nside {self.nside}, {self.sky_fraction:.1%} of the sky, frame {self.frame}>"
        )


def labels(survey: Survey) -> dict[str, Any]:
    """What a result inherits from its survey."""
    return {"frame": survey.frame, "name": survey.name, "mock": survey.mock, "observed": survey.observed}


def without_spikes(survey: Survey) -> Survey:
    """The survey with its extreme counts clipped: one pixel of stars would swamp a first guess."""
    usual = np.quantile(survey.counts[survey.observed], _SPIKE_QUANTILE, method="lower")
    ceiling = _SPIKE_FLOOR + _SPIKE_FACTOR * int(usual)
    if survey.counts.max() <= ceiling:
        return survey
    return replace(survey, counts=survey.counts.clip(0, ceiling))


def as_shared(error: NDArray[np.float64]) -> dict[str, NDArray[np.float64]]:
    """An entry of `Survey.shared_errors`. Its label is the map's digest, so equal noise gets one label."""
    if not error.any():
        return {}
    digest = hashlib.sha256(np.ascontiguousarray(error).data).hexdigest()
    return {digest[:16]: error}


def shared_variance(one: Survey, other: Survey) -> NDArray[np.float64]:
    """The covariance (npix,) of two surveys' relative errors of completeness."""
    most = one.completeness_error * other.completeness_error
    if one is other:
        return most
    shared = np.zeros(most.size)
    for label in sorted(one.shared_errors.keys() & other.shared_errors.keys()):
        mine, theirs = one.shared_errors[label], other.shared_errors[label]
        if label.startswith(RANDOMS_LABEL):
            # Where one's mask hides more of a pixel, its R randoms are among the other's R', and the
            # covariance is R / (R R').
            mine = theirs = np.minimum(mine, theirs)
        shared += mine * theirs
    return np.minimum(shared, most)


def error_from_randoms(survey: Survey) -> NDArray[np.float64]:
    """The part (npix,) of `completeness_error` that the shot noise of the randoms makes."""
    for label, error in survey.shared_errors.items():
        if label.startswith(RANDOMS_LABEL):
            return np.minimum(error, survey.completeness_error)
    return np.broadcast_to(0.0, survey.counts.shape)


def check_survey(survey: object) -> None:
    """Refuse anything but a `Survey`."""
    if not isinstance(survey, Survey):
        raise InputError(
            f"survey is a {type(survey).__name__}: make a Survey(counts, completeness), or use read_survey."
        )


def check_samples(surveys: Sequence[Survey]) -> None:
    """Refuse surveys that cannot be analysed together: of different grids, or with the same galaxies."""
    for survey in surveys:
        check_survey(survey)
    for (i, one), (j, other) in combinations(enumerate(surveys), 2):
        for what in ("nside", "frame"):
            if getattr(one, what) != getattr(other, what):
                raise InputError(
                    f"sample {i} has {what} {getattr(one, what)}, and sample {j} has {getattr(other, what)}: "
                    f"read both with one --{what} ({what}=)."
                )
        both = one.observed & other.observed
        enough_to_tell = one.counts[both].sum() >= min(_SAME_GALAXIES, one.counts.sum())
        if enough_to_tell and np.array_equal(one.counts[both], other.counts[both]):
            raise InputError(f"samples {i} and {j} have the same galaxies: give each sample once.")
        _warn_of_shared_points(one, other, f"samples {i} and {j}")


def _warn_of_shared_points(one: Survey, other: Survey, names: str) -> None:
    """Warn of points that both surveys have, and whose shot noise nothing removes."""
    if one.origin is None or other.origin is None:
        return
    kinds = {}
    if all(each.origin and each.origin.total == each.counts.sum() for each in (one, other)):
        kinds["galaxies"] = one.origin.galaxies, other.origin.galaxies
    if not one.shared_errors.keys() & other.shared_errors.keys():
        kinds["randoms"] = one.origin.randoms, other.origin.randoms
    for kind, (mine, theirs) in kinds.items():
        if mine is None or theirs is None:
            continue
        common, share = mine.overlap(theirs)
        if common >= _LEAST_COMMON and share >= _LEAST_SHARED:
            warn(
                f"{names} share about {100 * share:.3g}% of their {kind}, whose shot noise will pass for a "
                "correlation: take them out of one sample, or measure the bandpowers with no --nside "
                "(read_catalogue), which removes that noise."
            )


def _check_completeness(completeness: NDArray[np.float64]) -> None:
    low, high = completeness.min(), completeness.max()
    if low < -1e-6 or high > 1 + 1e-6:
        raise InputError(
            f"the completeness (mask) runs from {low:g} to {high:g}: scale it from 0 (masked) to 1."
        )
    if high <= 0:
        raise InputError("nothing is observed: the mask must be above 0 where the survey has data.")


def _checked_error(given: ArrayLike | None, observed: NDArray[np.bool_], name: str) -> NDArray[np.float64]:
    """A read-only map of relative errors, with 0 in the mask. One that is 0 everywhere takes no memory."""
    error = blanks_as_nan(0 if given is None else given, name)
    if not error.any():
        return np.broadcast_to(0.0, observed.shape)
    if error.shape not in ((), observed.shape):
        raise InputError(
            f"{name} has shape {error.shape}: give one number, or {observed.size} pixels as the counts have."
        )
    error = np.where(observed, error, 0.0)
    valid = (error >= 0) & (error <= _MAX_ERROR)
    if not valid.all():
        raise InputError(
            f"{name} is {error[~valid][0]:g} on the observed sky: give the relative standard error of the "
            "completeness, such as 0.1 for 10%."
        )
    error.flags.writeable = False
    return error


def _checked_shared_errors(given: Mapping[str, ArrayLike], observed: NDArray) -> dict[str, NDArray]:
    if not isinstance(given, Mapping):
        raise InputError(f"shared_errors is a {type(given).__name__}: give a dict from labels to maps.")
    return {
        label: _checked_error(error, observed, f"the shared error {label!r}")
        for label, error in given.items()
    }


def _checked_templates(templates: Mapping[str, ArrayLike] | None, observed: NDArray) -> dict[str, NDArray]:
    if not isinstance(templates, Mapping | None):
        raise InputError(f"templates is a {type(templates).__name__}: give a dict from names to maps.")
    checked = {}
    for name, given in (templates or {}).items():
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"a template is called {name!r}: name each with some text.")
        values = checked[name] = blanks_as_nan(given, f"the template {name!r}")
        if values.shape != observed.shape:
            raise InputError(
                f"the template {name!r} has shape {values.shape}: give {observed.size} pixels, as the "
                "counts have, or let read_survey match them."
            )
        if undefined := np.count_nonzero(~np.isfinite(values[observed])):
            raise InputError(
                f"the template {name!r} is undefined on {undefined:,} observed pixels: fill or mask them."
            )
        values.flags.writeable = False
    return checked


def whole_counts(counts: NDArray[np.float64]) -> NDArray[np.int64]:
    if np.abs(counts).max() > MAX_COUNT:
        raise InputError("some observed counts are infinite or absurdly large: mask those pixels.")
    whole = np.rint(counts)
    if whole.min() < 0:
        raise InputError(
            f"observed counts go down to {counts.min():g}: this looks like an overdensity or weighted map. "
            "Give the number of galaxies in each pixel."
        )
    fractional = np.abs(counts - whole) > 1e-4 + 3e-7 * whole
    if fractional.any():
        raise InputError(
            f"observed counts are fractional (such as {counts[fractional.argmax()]:g}): this looks like an "
            "overdensity or weighted map. Give the number of galaxies in each pixel."
        )
    if not whole.any():
        raise InputError("there are no galaxies on the observed sky: check the counts and the mask.")
    return whole.astype(np.int64)
