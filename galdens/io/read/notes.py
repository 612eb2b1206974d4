"""The lines in which a survey says what was understood of its files."""

from collections.abc import Sequence
from dataclasses import replace

from galdens.survey import Survey

_SAME_AREA = 0.9  # a sky fraction above this share of the observed pixels needs no explanation


def file_note(role: str, name: str, description: str, own_frame: str | None, frame: str | None) -> str:
    """What a file was read as, and how its frame was matched to the survey's."""
    note = f"{role}: {name}: {description}, {own_frame or 'unknown'} frame"
    if frame in (None, own_frame):
        return note
    if own_frame is None:
        return f"{note}, taken to be {frame}"
    return f"{note}, rotated to {frame}"


def with_notes(survey: Survey, notes: Sequence[str], hidden: float, unplaced: int = 0) -> Survey:
    """The survey with these notes, and two more: where the galaxies went, and what the survey is."""
    kept = int(survey.counts.sum())
    fates = [f"{kept + hidden + unplaced:,.0f} read"]
    if unplaced:
        fates.append(f"{unplaced:,} dropped for want of a position")
    fates += [f"{hidden:,.0f} masked", f"{kept:,} kept"]
    sky = (
        f"Survey: nside {survey.nside}, {survey.frame or 'unknown'} frame, sky fraction "
        f"{survey.sky_fraction:.3f}, mean count {survey.mean_count:.4g} a pixel"
    )
    area = survey.observed.mean()
    if survey.sky_fraction < _SAME_AREA * area:
        sky += f" (the sky fraction is the mean completeness; {area:.1%} of the pixels are observed)"
    return replace(survey, notes=(*notes, f"Galaxies: {', '.join(fates)}", sky))
