"""A student's copy of the course: the notebooks, and the manual in a folder beside them.

JupyterLab opens nothing above the folder that it serves, so the links between the two are rewritten.
"""

import os
import re
from pathlib import Path

from galdens._shipped_files import shipped
from galdens.course.folders import Folder, check_folder, write_files
from galdens.course.library import course_notebooks
from galdens.errors import InputError

MANUAL = "manual"
_PAGES = ("README.md", "CONTRIBUTING.md", "data/README.md", "docs/*.md", "docs/guide/*.md")
_ATTACHMENTS = ("LICENSE", "CITATION.cff", "docs/images/*.png")


def copy_notebooks(folder: Folder) -> dict[Path, bool]:
    """Copy the notebooks into `folder`, and the manual into its subfolder "manual".

    A file that is already there is left alone, so delete one to have it copied anew.

    Returns
    -------
    dict
        Each notebook's path in the folder, and whether this call wrote it.
    """
    target = check_folder(folder)
    if target.resolve() == shipped("notebooks").resolve():
        raise InputError(f"{folder} holds the originals of the course: choose another folder for your copy.")

    files = {path.name: _notebook(path) for path in course_notebooks()}
    files |= {f"{MANUAL}/{name}": _page(path) for name, path in _matching(_PAGES).items()}
    files |= {f"{MANUAL}/{name}": path.read_bytes() for name, path in _matching(_ATTACHMENTS).items()}
    new = {name: content for name, content in files.items() if not os.path.lexists(target / name)}
    write_files(target, new)
    return {target / path.name: path.name in new for path in course_notebooks()}


def _matching(patterns: tuple[str, ...]) -> dict[str, Path]:
    """The shipped files that match, by their paths in a checkout."""
    root = shipped()
    return {path.relative_to(root).as_posix(): path for pattern in patterns for path in root.glob(pattern)}


def _notebook(path: Path) -> bytes:
    """What lies above the notebooks in a checkout lies in the manual's folder in a copy."""
    return path.read_bytes().replace(b"](../", f"]({MANUAL}/".encode())


def _page(path: Path) -> bytes:
    """The notebooks lie one folder above the manual, and not in it."""
    text = re.sub(r"\]\(((?:\.\./)*)notebooks/", r"](\1../", path.read_text("utf-8"))
    return re.sub(r"^(#{2,3}) (.+)$", _with_anchor, text, flags=re.MULTILINE).encode()


def _with_anchor(heading: re.Match[str]) -> str:
    """The manual links to a heading as GitHub names it. JupyterLab names it otherwise, so it gets both."""
    level, title = heading.groups()
    anchor = re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-")
    return f'<div id="{anchor}"></div>\n\n{level} {title}'
