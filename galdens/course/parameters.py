"""A notebook's `parameters` cell, and the check of new values against it.

papermill only warns of a misspelt name, and passes "false" on as text, which counts as true.
"""

import ast
import difflib
import math
import os
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

from nbformat import NotebookNode

from galdens.course.library import tagged
from galdens.errors import InputError

Value = bool | int | float | str | None

_WANTED = {"bool": "true or false", "int": "a whole number", "float": "a finite number", "str": "text"}
_TRUE = ("true", "yes", "on", "1")
_FALSE = ("false", "no", "off", "0")


class Parameter(NamedTuple):
    """A default, the name of its type, and whether None is allowed."""

    default: Value
    kind: str
    optional: bool


def declared(notebook: NotebookNode) -> dict[str, Parameter]:
    """Each `name = value` or `name: type = value` of the parameters cell with a number, flag or text."""
    source = next((cell.source for cell in notebook.cells if tagged(cell, "parameters")), "")
    try:
        statements = ast.parse(source).body
    except SyntaxError:
        raise InputError("the parameters cell is not plain Python: keep to lines of name = value.") from None
    found = {}
    for statement in statements:
        match statement:
            case ast.Assign([ast.Name(name)], value):
                kinds = []
            case ast.AnnAssign(ast.Name(name), annotation, ast.expr() as value):
                kinds = ast.unparse(annotation).split(" | ")
            case _:
                continue
        try:
            default = ast.literal_eval(value)
        except ValueError:
            continue
        usable = [kind for kind in (*kinds, type(default).__name__) if kind in _WANTED]
        if usable:
            found[name] = Parameter(default, usable[0], optional=default is None or "None" in kinds)
    return found


def checked(notebook: NotebookNode, values: Mapping[str, Any]) -> dict[str, Value]:
    """`values` in the types that the notebook declares. Text is read as on a command line."""
    known = {name: parameter for name, parameter in declared(notebook).items() if name != "output"}
    for name in values:
        if name == "output":
            raise InputError("the parameter output is set by the run: name the folder with -o (folder=).")
        if name not in known:
            close = "".join(f" (did you mean {each}?)" for each in difflib.get_close_matches(name, known, 1))
            remedy = f"choose from {', '.join(known)}"
            if not known:
                remedy = "tag a cell of name = value lines as parameters"
            raise InputError(f"the notebook has no parameter {name!r}{close}: {remedy}.")
    return {name: _converted(name, value, known[name]) for name, value in values.items()}


def _converted(name: str, value: Any, parameter: Parameter) -> Value:
    if parameter.kind == "str" and isinstance(value, str | os.PathLike):
        return os.fspath(value)
    text = str(value).strip().lower()
    if parameter.optional and text in ("none", "null"):
        return None
    if parameter.kind == "bool" and text in (*_TRUE, *_FALSE):
        return text in _TRUE
    if parameter.kind in ("int", "float") and isinstance(value, str | Real) and not isinstance(value, bool):
        try:
            number = float(value)
        except (ValueError, OverflowError):
            number = math.nan
        if parameter.kind == "float" and math.isfinite(number):
            return number
        if number.is_integer():  # a long seed must not pass through a float
            return int(text) if isinstance(value, Integral) or text.isdecimal() else int(number)
    wanted = _WANTED[parameter.kind]
    if parameter.optional:
        wanted += ", or none"
    raise InputError(f"{name} is {value!r}: give {wanted}.")
