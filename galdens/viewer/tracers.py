"""Whatever a user wants to look at, as a list of tracers with their maps."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError
from galdens.result import JointReconstruction, Reconstruction
from galdens.skymap import SkyMap
from galdens.survey import Survey, blanks_as_nan, nside_of


@dataclass(frozen=True, kw_only=True)
class Tracer:
    """What the viewer shows of one survey or map. Any of `result`, `survey` and `values` may be missing."""

    name: str
    frame: str | None
    nside: int
    mock: bool = False
    observed: NDArray[np.bool_] | None = None
    result: Reconstruction | None = None
    survey: Survey | None = None
    values: NDArray[np.float64] | None = None  # a plain map, with NaN where it is blank

    @property
    def draws(self) -> NDArray[np.float32]:
        """The result's samples, of which there may be none."""
        return np.empty((0, 0), np.float32) if self.result is None else self.result.draws


@dataclass(frozen=True)
class Tracers:
    """The tracers, and whether they are shells in order of distance."""

    each: list[Tracer]
    are_shells: bool = False


def gather(subject: Any, survey: Any, frame: str | None) -> Tracers:
    """The tracers of `subject`, with the counts of `survey`. `frame` is that of those that state none."""
    named = _named(subject)
    surveys = _surveys(survey, len(named), is_joint=isinstance(subject, JointReconstruction))
    tracers = []
    for (name, item), counts in zip(named, surveys, strict=True):
        tracer = _tracer(item)
        if counts is not None:
            tracer = _with_counts(tracer, counts)
        if frame is not None and tracer.frame not in (None, frame):
            raise InputError(f"frame is {frame!r}, but the map is {tracer.frame}: leave frame out.")
        tracers.append(replace(tracer, name=name or tracer.name, frame=tracer.frame or frame))

    if len({tracer.frame is None for tracer in tracers}) > 1:
        raise InputError("only some of the maps state their frame: give that of the others with frame=.")
    distances = getattr(subject, "distances", None)
    if distances is None:
        return Tracers(tracers)
    labels = [f"{near:.4g}–{far:.4g} Mpc/h" for near, far in pairwise(distances)]
    return Tracers([replace(each, name=label) for each, label in zip(tracers, labels, strict=True)], True)


def _named(subject: Any) -> list[tuple[str, Any]]:
    """Each thing to show, and the name that the user gave it, if any."""
    if isinstance(subject, Mapping):
        named = [(str(name), item) for name, item in subject.items()]
    elif _is_several(subject):
        named = [("", item) for item in subject]
    else:
        named = [("", subject)]
    if not named:
        raise InputError("there is nothing to show: give a result, a survey or a map.")
    return named


def _is_several(subject: Any) -> bool:
    if isinstance(subject, list | tuple):
        return not subject or not np.isscalar(subject[0])  # a list of numbers is one map
    return isinstance(subject, JointReconstruction) or (isinstance(subject, np.ndarray) and subject.ndim == 2)


def _surveys(survey: Any, tracers: int, *, is_joint: bool) -> list[Survey | None]:
    """A survey for each tracer. Several methods' maps may share one, but a joint run's tracers cannot."""
    if survey is None or (isinstance(survey, Survey) and not is_joint):
        return [survey] * tracers
    surveys = list(survey) if isinstance(survey, list | tuple) else [survey]
    if not all(isinstance(each, Survey) for each in surveys):
        raise InputError("survey is not a Survey: give the one that the result was made from, or none.")
    if len(surveys) != tracers:
        raise InputError(f"there are {tracers} tracers and {len(surveys)} surveys: give a survey for each.")
    return surveys


def _tracer(item: Any) -> Tracer:
    if isinstance(item, Reconstruction | Survey | SkyMap):
        tracer = Tracer(name=item.name, frame=item.frame, nside=item.nside, mock=item.mock)
        if isinstance(item, Reconstruction):
            return replace(tracer, result=item, observed=item.observed)
        if isinstance(item, Survey):
            return replace(tracer, survey=item, observed=item.observed)
        return replace(tracer, values=item.values, observed=item.mask > 0)
    if isinstance(item, str | PathLike):
        raise InputError(
            f"{item} is a file's name: read it first, with read_result, read_survey or read_map."
        )
    if hasattr(item, "binned"):
        raise InputError("a catalogue has no pixels to show: give catalogue.binned(nside).")
    values = blanks_as_nan(item)
    values[np.isinf(values)] = np.nan
    return Tracer(name="", frame=None, nside=nside_of(values), values=values)


def _with_counts(tracer: Tracer, survey: Survey) -> Tracer:
    if survey.nside != tracer.nside or len({survey.frame, tracer.frame} - {None}) > 1:
        raise InputError(
            f"the survey has nside {survey.nside} and the frame {survey.frame}, but the map has "
            f"{tracer.nside} and {tracer.frame}: give the survey that the map was made from."
        )
    return replace(
        tracer,
        survey=survey,
        name=tracer.name or survey.name,
        frame=tracer.frame or survey.frame,
        mock=tracer.mock or survey.mock,
        observed=survey.observed if tracer.observed is None else tracer.observed,
    )
