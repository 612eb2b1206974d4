"""Everything that the browser needs, as JSON and one string of bytes, within a size.

When the maps do not fit, the viewer keeps fewer samples, then coarser samples, and then coarser maps. The
scene's notes say so.
"""

import math
from collections.abc import Iterator
from typing import Any

import matplotlib as mpl
import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError
from galdens.frames import rotate_vectors
from galdens.questions import samples_of, spread
from galdens.survey import FRAMES
from galdens.viewer.packing import Packed, last_digit, on_faces, pack
from galdens.viewer.tracers import Tracer

COMMON_FRAME = "galactic"  # the scene gives every direction and rotation in it, unless the frame is unknown
_FEWEST_SAMPLES = 6  # which still make a film
_SHARE_OF_STILLS = 0.75  # of the bytes, at most, when there are samples to fit in too
_COLOURS = ("magma", "viridis")  # those of the package's figures

Stills = dict[str, Packed]


def build_scene(tracers: list[Tracer], budget: float) -> tuple[dict[str, Any], bytes]:
    """The scene's description, and the bytes to which it points. There are at most `budget` of those."""
    has_samples = any(len(tracer.draws) for tracer in tracers)
    nside, stills = _fit_stills(tracers, budget * (_SHARE_OF_STILLS if has_samples else 1))
    used = sum(_size(each.values()) for each in stills)
    films = _fit_films(tracers, stills, nside, budget - used)

    data = bytearray()

    def stored(packed: Packed) -> dict[str, int]:
        place = {"start": len(data), "stop": len(data) + len(packed.data)}
        data.extend(packed.data)
        return place | {"nside": packed.nside, "exponent": packed.exponent, "offset": packed.offset}

    described = []
    for tracer, own_stills, film in zip(tracers, stills, films, strict=True):
        described.append(
            {
                "name": tracer.name,
                "mock": bool(tracer.mock),
                "about": _about(tracer),
                "leftOut": _left_out(tracer, own_stills, film),
                "nside": _nside_within(tracer.nside, nside),
                "ownNside": tracer.nside,
                "axes": _axes(tracer.frame),
                "maps": {kind: stored(packed) for kind, packed in own_stills.items()},
                "samples": [stored(packed) for packed in film],
            }
        )
    frames = [None] if tracers[0].frame is None else FRAMES
    scene = {
        "tracers": described,
        "frames": {frame or "unknown": _axes(frame) for frame in frames},
        "colours": {
            name: mpl.colormaps[name](np.arange(256), bytes=True).tobytes().hex() for name in _COLOURS
        },
    }
    return scene, bytes(data)


def _axes(frame: str | None) -> list[list[float]]:
    """A frame's x, y and z axes, as vectors of the common frame."""
    return rotate_vectors(np.eye(3), frame, frame and COMMON_FRAME).tolist()


def _size(maps: Any) -> int:
    return sum(len(packed.data) for packed in maps)


def _limits(finest: int) -> Iterator[int]:
    """Ever lower limits on nside."""
    while finest:
        yield finest
        finest //= 2


def _nside_within(fine: int, limit: int) -> int:
    """The highest nside up to `limit` whose pixels are whole groups of those at `fine`."""
    return next(nside for nside in range(min(limit, fine), 0, -1) if fine % nside == 0)


def _fit_stills(tracers: list[Tracer], budget: float) -> tuple[int, list[Stills]]:
    """The highest limit on nside at which all maps but the samples fit, and those maps."""
    for limit in _limits(max(tracer.nside for tracer in tracers)):
        stills: list[Stills] = []
        left = budget
        for tracer in tracers:
            stills.append({})
            for kind, packed in _stills(tracer, _nside_within(tracer.nside, limit)):
                stills[-1][kind] = packed
                left -= len(packed.data)
                if left < 0:
                    break
        if left >= 0:
            return limit, stills
    raise InputError("max_megabytes leaves no room for the maps: raise it, or give fewer markers.")


def _stills(tracer: Tracer, nside: int) -> Iterator[tuple[str, Packed]]:
    """The tracer's maps at this nside. Counts are summed over finer pixels, and the others averaged."""
    if tracer.values is not None:
        values = on_faces(tracer.values, nside)
        yield "map", pack(values, last_digit(values))
    if tracer.result is not None:
        mean = on_faces(tracer.result.mean, nside)
        error = _error(tracer, nside)
        # In the mask the mean is nearly flat, and would ask for digits that mean nothing.
        seen = tracer.observed is None or on_faces(tracer.observed, nside) > 0
        exponent = last_digit(mean[seen])
        if error is not None and np.median(error) > 0:  # a typical error keeps two digits
            exponent = min(exponent, math.floor(math.log10(np.median(error))) - 1)
        yield "mean", pack(mean, exponent)
        if error is not None:
            yield "error", pack(error, exponent)
    if tracer.survey is not None:
        counts = on_faces(tracer.survey.counts, nside) * (tracer.nside // nside) ** 2
        yield "counts", pack(np.where(on_faces(tracer.survey.observed, nside) > 0, counts, np.nan), 0)
    if tracer.observed is not None:
        yield "observed", pack(np.ceil(on_faces(tracer.observed, nside)), 0)


def _error(tracer: Tracer, nside: int) -> NDArray[np.float64] | None:
    """The error of the mean. That of a coarser pixel is not the mean of the errors, and needs the samples."""
    assert tracer.result is not None
    if nside == tracer.nside:
        return None if tracer.result.std is None else on_faces(tracer.result.std, nside)
    if len(tracer.draws) < 2:
        return None
    return spread(
        np.array([on_faces(sample, nside).astype(np.float32) for sample in samples_of(tracer.result)])
    )


def _fit_films(tracers: list[Tracer], stills: list[Stills], finest: int, budget: float) -> list[list[Packed]]:
    """Each tracer's first samples, as many as fit, at the highest nside at which enough of them do."""
    most = max(len(tracer.draws) for tracer in tracers)
    for limit in _limits(finest):
        films: list[list[Packed]] = [[] for _ in tracers]
        left = budget
        for number in range(most):
            frames = {
                index: _sample(tracer, number, limit, stills[index])
                for index, tracer in enumerate(tracers)
                if number < len(tracer.draws)
            }
            left -= _size(frames.values())
            if left < 0:
                break
            for index, packed in frames.items():
                films[index].append(packed)
        if max(map(len, films)) >= min(most, _FEWEST_SAMPLES):
            break
    return films


def _sample(tracer: Tracer, number: int, limit: int, stills: Stills) -> Packed:
    """A sample has one digit fewer than the mean, which saves a third of its bytes."""
    mean = stills["mean"]
    nside = _nside_within(mean.nside, limit)
    return pack(on_faces(tracer.draws[number], nside), mean.exponent + 1)


def _about(tracer: Tracer) -> str:
    """The line under the title."""
    facts = [f"nside {tracer.nside}", f"{tracer.frame or 'unknown'} frame"]
    if tracer.result is not None:
        facts.insert(0, tracer.result.method)
        if "fwhm" in tracer.result.parameters:
            facts.append(f"smoothed by {tracer.result.parameters['fwhm']:.3g}°")
        if not tracer.result.diagnostics.get("converged", True):
            facts.append("NOT converged")
    return " · ".join(facts)


def _left_out(tracer: Tracer, stills: Stills, film: list[Packed]) -> list[str]:
    """What the size did not allow, a phrase each."""
    notes = []
    nside = next(iter(stills.values())).nside
    if nside < tracer.nside:
        notes.append(f"the maps are at nside {nside}, not {tracer.nside}")
    if tracer.result is not None and tracer.result.std is not None and "error" not in stills:
        notes.append("the error is left out")
    if len(film) < len(tracer.draws):
        notes.append(f"{len(film)} of the {len(tracer.draws)} samples are kept")
    if film and film[0].nside < nside:
        notes.append(f"the samples are at nside {film[0].nside}")
    return notes
