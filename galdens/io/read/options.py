"""The keywords of the readers, and the checked settings that they come to."""

import difflib
import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, TypeAlias, TypeVar

from galdens.errors import InputError, check_choice, check_flag, check_integer, check_number
from galdens.io.names import plain
from galdens.io.read.cuts import Cut, cuts_from
from galdens.io.read.maps import MAX_SPARSE_NSIDE
from galdens.io.read.masks import MaskSource, each_mask
from galdens.io.read.roles import COUNTS, MASK, RANDOMS, Role, checked_frame, checked_ordering, refuse_options
from galdens.io.tables import is_table
from galdens.sphere.pixels import MAX_NSIDE

_T = TypeVar("_T")
_Function = TypeVar("_Function", bound=Callable[..., Any])
OfEachMask: TypeAlias = _T | Sequence[_T | None] | None  # one value for all masks, or one for each

_MASK_OPTIONS = ("mask_frame", "mask_column", "mask_ordering", "mask_hdu", "mask_nside", "invert_mask")
_HIGHEST_LATITUDE_CUT = 89


@dataclass(frozen=True)
class Settings:
    """What to read, and how. Every value is checked, and has one spelling."""

    inputs: list[Any]
    input_role: Role
    masks: list[MaskSource]
    randoms: list[Any]
    randoms_role: Role
    templates: Mapping[str, Any]
    template_frame: str | None
    template_ordering: str | None
    nside: int | None
    weights: list[str]
    multiplicity: list[str]
    cuts: list[Cut]
    shells: Cut | None
    latitude_cut: float
    already_masked: bool
    trim: bool

    @property
    def all_cuts(self) -> list[Cut]:
        """The cuts on rows, and the one into tomographic bins."""
        return self.cuts if self.shells is None else [*self.cuts, self.shells]


@dataclass(frozen=True, kw_only=True)
class Keywords:
    """The keywords of the readers, as the user gave them. This is their one list."""

    mask: Any = None
    nside: int | None = None
    frame: str | None = None
    mask_frame: OfEachMask[str] = None
    weights: str | Sequence[str] | None = None
    multiplicity: str | Sequence[str] | None = None
    where: Mapping[str, Any] | None = None
    randoms: Any = None
    templates: Mapping[str, Any] | None = None
    trim: bool = False
    latitude_cut: float | None = None
    invert_mask: OfEachMask[bool] = False
    already_masked: bool = False
    column: str | None = None
    columns: Sequence[str] | None = None
    unit: str | None = None
    ordering: str | None = None
    hdu: int | str | None = None
    mask_column: OfEachMask[str] = None
    mask_ordering: OfEachMask[str] = None
    mask_hdu: OfEachMask[int | str] = None
    mask_nside: OfEachMask[int] = None
    randoms_hdu: int | str | None = None
    template_frame: str | None = None
    template_ordering: str | None = None

    @classmethod
    def given(cls, **options: Any) -> "Keywords":
        """The keywords, if each is one."""
        known = [each.name for each in fields(cls)]
        for name in options:
            if name not in known:
                choices = difflib.get_close_matches(name, known) or known
                raise InputError(f"there is no keyword {name!r:.60}: choose from {', '.join(choices)}.")
        return cls(**options)

    def settings(self, source: Any, shells: Cut | None = None) -> Settings:
        """Check the keywords, each alone and against the others."""
        if source is None:
            raise InputError("the input is None: give a file, a table or a HEALPix map.")
        input_role = self._input_role()
        settings = Settings(
            inputs=_each(source),
            input_role=input_role,
            masks=self._masks(),
            randoms=_each_file_once(_each(self.randoms)),
            randoms_role=replace(RANDOMS, columns=self.columns, unit=self.unit, hdu=self.randoms_hdu),
            templates=self._templates(),
            template_frame=checked_frame(self.template_frame, "template_frame"),
            template_ordering=checked_ordering(self.template_ordering, "template_ordering"),
            nside=_checked_nside(self.nside, "nside (--nside)", MAX_NSIDE),
            weights=_column_names("weights", self.weights),
            multiplicity=_column_names("multiplicity", self.multiplicity),
            cuts=cuts_from(self.where),
            shells=shells,
            latitude_cut=check_number("latitude_cut", self.latitude_cut or 0, 0, _HIGHEST_LATITUDE_CUT),
            already_masked=_checked_flag("already_masked", self.already_masked),
            trim=_checked_flag("trim", self.trim),
        )
        _refuse_repeated_columns([*settings.weights, *settings.multiplicity])
        if not settings.masks and not settings.latitude_cut:
            refuse_options("there is no --mask", already_masked=settings.already_masked)
        if not settings.randoms:
            refuse_options("there are no --randoms", randoms_hdu=self.randoms_hdu)
        return settings

    def _input_role(self) -> Role:
        check_choice("unit", self.unit or "deg", ("deg", "rad", "hour"))
        if self.columns is not None and not (_are_names(self.columns) and len(self.columns) == 2):
            raise InputError(f"columns is {self.columns!r}: give two names, the longitude and the latitude.")
        return replace(
            COUNTS,
            frame=checked_frame(self.frame),
            ordering=checked_ordering(self.ordering),
            column=self.column,
            hdu=self.hdu,
            columns=self.columns,
            unit=self.unit,
        )

    def _templates(self) -> Mapping[str, Any]:
        if not isinstance(self.templates, Mapping | None):
            raise InputError("give templates as a dict from names to maps.")
        if not self.templates:
            refuse_options(
                "there is no --template",
                template_frame=self.template_frame,
                template_ordering=self.template_ordering,
            )
        return self.templates or {}

    def _masks(self) -> list[MaskSource]:
        sources = each_mask(self.mask)
        if not sources:
            unused = {name: getattr(self, name) for name in _MASK_OPTIONS}
            unused["invert_mask"] = _checked_flag("invert_mask", self.invert_mask)
            refuse_options("there is no --mask", **unused)
        several = len(sources) > 1
        if several and not _is_list(self.invert_mask) and _checked_flag("invert_mask", self.invert_mask):
            raise InputError(
                "--invert-mask does not say which of the masks marks the bad sky: give those that do as "
                "--veto FILE, or in Python a flag for each mask, as in invert_mask=[False, True]."
            )

        masks = []
        for number, source in enumerate(sources):
            own = {name: self._of_mask(name, number, len(sources)) for name in _MASK_OPTIONS}
            role = replace(
                MASK,
                frame=checked_frame(own["mask_frame"], "mask_frame"),
                ordering=checked_ordering(own["mask_ordering"], "mask_ordering"),
                column=own["mask_column"],
                hdu=own["mask_hdu"],
                nside=_checked_nside(own["mask_nside"], "mask_nside (--mask-nside)", MAX_SPARSE_NSIDE),
            )
            for_all = {
                name.removeprefix("mask_")
                for name in _MASK_OPTIONS
                if several and not _is_list(getattr(self, name))
            }
            masks.append(MaskSource(source, role, _checked_flag("invert_mask", own["invert_mask"]), for_all))
        return masks

    def _of_mask(self, option: str, number: int, masks: int) -> Any:
        """An option's value for one mask: its entry in a list, or else the one value."""
        value = getattr(self, option)
        if not _is_list(value):
            return value
        if len(value) != masks:
            raise InputError(
                f"{option} has {len(value)} values for {masks} masks: give one, or one for each."
            )
        return value[number]


def lists_keywords(*, without: Sequence[str] = ()) -> Callable[[_Function], _Function]:
    """Show the `Keywords` in the place of a reader's `**options`, to `help` and in the API reference."""

    def decorate(reader: _Function) -> _Function:
        signature = inspect.signature(reader)
        *own, _ = signature.parameters.values()
        skipped = [*signature.parameters, *without]
        shared = [
            each for each in inspect.signature(Keywords).parameters.values() if each.name not in skipped
        ]
        reader.__signature__ = signature.replace(parameters=[*own, *shared])  # type: ignore[attr-defined]
        return reader

    return decorate


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple)


def _are_names(value: Any) -> bool:
    return _is_list(value) and all(isinstance(name, str) for name in value)


def _column_names(option: str, given: Any) -> list[str]:
    if given is None:
        return []
    names = [given] if isinstance(given, str) else given
    if not _are_names(names):
        raise InputError(f"give {option} as the name of a column, or a list of names.")
    return [name for name in names if name]


def _refuse_repeated_columns(names: list[str]) -> None:
    spellings = [plain(name) for name in names]
    for name in names:
        if spellings.count(plain(name)) > 1:
            raise InputError(f"the weight {name!r} is given twice, which would square it: name it once.")


def _each(sources: Any) -> list[Any]:
    """The files or tables of a list, or else the one source, which may be a map as a list of numbers."""
    if sources is None:
        return []
    if _is_list(sources) and sources and all(is_table(source) for source in sources):
        return list(sources)
    return [sources]


def _each_file_once(sources: list[Any]) -> list[Any]:
    """Randoms that are read twice, as from overlapping wildcards, would seem to have half of their noise."""
    paths = set()
    kept = []
    for source in sources:
        if isinstance(source, str | os.PathLike):
            path = os.path.realpath(os.path.expanduser(source))
            if path in paths:
                continue
            paths.add(path)
        kept.append(source)
    return kept


def _checked_flag(name: str, value: Any) -> bool:
    return value is not None and check_flag(name, value)


def _checked_nside(nside: Any, name: str, most: int) -> int | None:
    return None if nside is None else check_integer(name, nside, 1, most)
