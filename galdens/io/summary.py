"""The closing lines of a survey's notes."""

from galdens.survey import Survey


def summarise(survey: Survey, hidden: float, unplaced: int = 0) -> tuple[str, str]:
    """Where the galaxies went, and what the survey is."""
    kept = int(survey.counts.sum())
    dropped = f"{unplaced:,} dropped for want of a position, " if unplaced else ""
    return (
        f"Galaxies: {kept + hidden + unplaced:,.0f} read, {dropped}{hidden:,.0f} masked, {kept:,} kept",
        f"Survey: nside {survey.nside}, {survey.frame or 'unknown'} frame, "
        f"sky fraction {survey.sky_fraction:.3f}, mean count {survey.mean_count:.4g} a pixel",
    )
