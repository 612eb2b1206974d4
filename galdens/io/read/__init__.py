"""From the files that a user has to a `Survey` or a `Catalogue`.

A reading goes through these modules in order:

1. `options` checks the keywords.
2. `sources` opens each file in its role (`roles`), and tells by its content whether it is a catalogue
   (`catalogues`, `positions`, `equinox`), a map (`maps`, `map_tables`, `map_headers`) or a MOC or
   a HealSparse map (`coverage`). `inputs` brings them and the `masks` into one frame.
3. `reader` bins the galaxies and the randoms (`count_maps`, or `rows` with its `cuts` and `row_weights`),
   and then calls `binning`, `trimming`, `templates`, `checks` and `notes`. `points` is a reader that keeps
   the rows.
"""

import math
from collections.abc import Sequence
from typing import Any

from galdens.catalogue import Catalogue
from galdens.errors import InputError
from galdens.io.read.cuts import shells_from
from galdens.io.read.options import Keywords, lists_keywords
from galdens.io.read.points import PointReader
from galdens.io.read.reader import Reader
from galdens.survey import Survey

__all__ = ["read_catalogue", "read_shells", "read_survey"]


@lists_keywords()
def read_survey(
    source: Any = None,
    mask: Any = None,
    nside: int | None = None,
    frame: str | None = None,
    mask_frame: str | Sequence[str | None] | None = None,
    *,
    path: Any = None,
    **options: Any,
) -> Survey:
    """Read a count map or a catalogue, and its selection function. `docs/inputs.md` has the rules.

    Damaged or ambiguous input raises `InputError`, and suspect input a `DataWarning`. The survey's `notes`
    say what was understood.

    Parameters
    ----------
    source : path, table, list of those, or (npix,) array
        A HEALPix count map or a catalogue: a file, a folder of Parquet parts, an astropy table or a pandas
        frame. Several are summed. `path` is another name for it.
    mask : path, (npix,) array, or list of those, optional
        A HEALPix or HealSparse map of completeness (0 masked, 1 observed), a MOC, or a list of pixels.
        Several intersect. `invert_mask` and each keyword that starts with ``mask_`` may then be a list,
        with an entry for each mask.
    nside : int, optional
        The survey's resolution. A catalogue needs it. A count map defaults to its own, and can be lowered.
    weights : str or list of str, optional
        The columns that correct the selection, which multiply. The completeness is divided by each pixel's
        mean weight, and their scatter goes into `Survey.completeness_error`.
    multiplicity : str or list of str, optional
        The columns of whole numbers by which a galaxy stands for its lost neighbours too, as BOSS's WEIGHT_CP
        and WEIGHT_NOZ do. The row is counted 1 + Σ(value - 1) times, which adds no noise.
    where : dict, optional
        Cuts on the rows, as ``{"MAG": (17, 21)}``. Each keeps low ≤ value < high, and None is an open end.
        One value, a list of words or a set of numbers keeps the rows that equal it, as ``{"ZWARN": 0}``.
    randoms : as `source`, optional
        Random points that fill the footprint, or a map of their number. They give each pixel's area, and
        are cut as the galaxies are.
    templates : dict of paths or arrays, optional
        Named maps of imaging systematics. Each is averaged over the observed part of each pixel.
    trim : bool
        Mask the regions that the counts show to be unobserved. The notes say how much was cut.

    Notes
    -----
    The other options cut the sky, or say what a file does not: its frame, ordering, columns, unit or
    extension. Each is the flag of the same name in the table of options of `docs/inputs.md`.

    Examples
    --------
    >>> from astropy.table import Table
    >>> table = Table({"ra": [10.0, 11.0, 200.0], "dec": [5.0, 6.0, -40.0], "mag": [18.0, 19.0, 22.0]})
    >>> read_survey(table, nside=1, where={"mag": (17, 21)}).counts.sum().item()
    2
    """
    if source is not None and path is not None:
        raise InputError("source and path are two names of the input: give one.")
    keywords = Keywords.given(mask=mask, nside=nside, frame=frame, mask_frame=mask_frame, **options)
    return Reader(keywords.settings(path if source is None else source)).surveys()[0]


@lists_keywords()
def read_shells(
    source: Any, redshift: str = "Z", edges: Sequence[float] = (), **options: Any
) -> list[Survey]:
    """Read a catalogue into a survey for each tomographic bin, edges[i] ≤ redshift < edges[i + 1].

    `options` are those of `read_survey`. Randoms are cut alike if they have the column `redshift`, and
    otherwise serve every bin, with a warning. Rows with no redshift are counted in a warning.
    """
    shells = shells_from(redshift, edges)
    return Reader(Keywords.given(**options).settings(source, shells)).surveys()


@lists_keywords(without=("nside", "column", "ordering", "already_masked"))
def read_catalogue(
    source: Any, mask: Any = None, *, redshift: str | None = None, **options: Any
) -> Catalogue:
    """Read a catalogue and its selection function, and keep the galaxies as points.

    It takes the options of `read_survey`, and no nside. Masks keep their own fineness, and templates keep
    theirs up to nside 1024. A row takes 48 bytes.

    Parameters
    ----------
    redshift : str, optional
        The column by which `Catalogue.shells` cuts. Rows with no value there are counted in a warning.

    Examples
    --------
    >>> from astropy.table import Table
    >>> table = Table({"ra": [10.0, 11.0, 200.0], "dec": [5.0, 6.0, -40.0], "mag": [18.0, 19.0, 22.0]})
    >>> read_catalogue(table, where={"mag": (17, 21)}).lon.round(3)
    array([10., 11.])
    """
    if options.get("nside") is not None:
        raise InputError("a Catalogue has no nside: drop it, and bin later with catalogue.binned(nside).")
    every_redshift = None if redshift is None else shells_from(redshift, [-math.inf, math.inf])
    return PointReader(Keywords.given(mask=mask, **options).settings(source, every_redshift)).catalogue()
