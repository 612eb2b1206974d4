"""A method's keywords, from `-p NAME VALUE`."""

import inspect
import json
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from galdens.errors import InputError

_OWN_OPTION = {
    "rng": "--seed",
    "workers": "--workers",
    "executor": "--scheduler",
    "checkpoint": "--checkpoint",
}
_NOT_TEXT = ("survey", "surveys", "progress", "callback", "theory")
_WORDS = {"true": True, "false": False, "none": None}


def parse_keywords(method: Callable[..., Any], pairs: Iterable[Sequence[str]]) -> dict[str, Any]:
    """Keyword arguments for `method`, with their names checked. The method checks their values."""
    parameters = inspect.signature(method).parameters
    known = list(_defaults(method))
    keywords: dict[str, Any] = {}
    for spelling, text in pairs:
        name = spelling.replace("-", "_")
        if name in _OWN_OPTION:
            raise InputError(f"-p {spelling} has an option of its own: use {_OWN_OPTION[name]}.")
        if name not in known:
            raise InputError(f"this method has no parameter {spelling!r}: choose from {', '.join(known)}.")
        if name in keywords:
            raise InputError(f"-p {spelling} is given twice: keep one.")
        keywords[name] = _value(text)
        if isinstance(parameters[name].default, bool) and not isinstance(keywords[name], bool):
            raise InputError(f"{name} is {text!r}: give true or false.")
    return keywords


def describe_keywords(methods: Mapping[str, Callable[..., Any]]) -> str:
    """The keywords of each method and their defaults, for --help."""
    lines = ["keywords for -p, with their defaults:"]
    for name, method in methods.items():
        listed = ", ".join(f"{key}={str(value).lower()}" for key, value in _defaults(method).items())
        lines += textwrap.wrap(listed, 79, initial_indent=f"  {name:11}", subsequent_indent=" " * 13)
    return "\n".join(lines)


def _defaults(method: Callable[..., Any]) -> dict[str, Any]:
    parameters = inspect.signature(method).parameters
    return {name: each.default for name, each in parameters.items() if name not in (*_OWN_OPTION, *_NOT_TEXT)}


def _value(text: str) -> Any:
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    for convert in (int, _number, json.loads):
        try:
            return convert(text)
        except ValueError:
            continue
    return text


def _number(text: str) -> int | float:
    """A whole number stays whole however it is written, so that 1e3 can count iterations."""
    number = float(text)
    return int(number) if number.is_integer() and abs(number) < 2**53 else number
