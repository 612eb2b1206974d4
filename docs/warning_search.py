"""A Sphinx extension by which a pasted warning leads the site's search to its remedy.

Sphinx finds only pages that hold every word of a query, and a warning holds file names and numbers. So the
search page gets each warning's fixed text, from the package's source, and `warning_search.js` matches that.
"""

import ast
import json
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

from docutils import nodes
from sphinx.application import Sphinx

HERE = Path(__file__).parent
PAGE = "docs/guide/warnings"


def phrases() -> list[str]:
    """The words of each warning that the guide's headings quote."""
    return re.findall(r'^### "(.+)"$', (HERE.parent / f"{PAGE}.md").read_text("utf-8"), re.MULTILINE)


@cache
def modules() -> list[ast.Module]:
    """The package's source."""
    return [ast.parse(path.read_text("utf-8")) for path in sorted((HERE.parent / "galdens").rglob("*.py"))]


def words_in(node: ast.AST) -> str:
    """The fixed text in an expression or a module."""
    constants = (each.value for each in ast.walk(node) if isinstance(each, ast.Constant))
    return " ".join(each for each in constants if isinstance(each, str))


def messages() -> list[str]:
    """The fixed text of each warning. One that only relays a message has none."""
    everything = (node for module in modules() for node in ast.walk(module))
    return [text for node in everything if isinstance(node, ast.FunctionDef) for text in _messages_of(node)]


def _messages_of(function: ast.FunctionDef) -> Iterator[str]:
    assignments = [each for each in ast.walk(function) if isinstance(each, ast.Assign)]
    for call in ast.walk(function):
        if not (isinstance(call, ast.Call) and ast.unparse(call.func) in ("warn", "warnings.warn")):
            continue
        message = call.args[0]
        names = {each.id for each in ast.walk(message) if isinstance(each, ast.Name)}
        values = [each.value for each in assignments if ast.unparse(each.targets[0]) in names]
        if isinstance(message, ast.Name):  # each value that it may have is a warning
            yield from map(words_in, values)
        else:
            yield " ".join(map(words_in, [message, *values]))


def texts() -> dict[str, list[str]]:
    """For each phrase, the warnings that hold it, or else the strings from which a warning is made."""
    warned = messages()
    everything = (node for module in modules() for node in ast.walk(module))
    strings = [words_in(node) for node in everything if isinstance(node, ast.JoinedStr | ast.Constant)]
    return {
        phrase: [text for text in warned if phrase in text] or [text for text in strings if phrase in text]
        for phrase in phrases()
    }


def add_to_search(app: Sphinx, page: str, *_: Any) -> None:
    if page != "search":
        return
    sections = app.env.get_doctree(PAGE).findall(nodes.section)
    section_of = {section[0].astext().strip('"'): section for section in sections}
    entries = [
        {
            "phrase": phrase,
            "text": " ".join(found),
            "page": PAGE,
            "anchor": section_of[phrase]["ids"][0],
            "remedy": section_of[phrase][-1].astext().removeprefix("Remedy. "),
        }
        for phrase, found in texts().items()
    ]
    script = (HERE / "warning_search.js").read_text("utf-8")
    app.add_js_file(None, body=f"const WARNINGS = {json.dumps(entries)};\n{script}")


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("html-page-context", add_to_search)
    return {"parallel_read_safe": True}
