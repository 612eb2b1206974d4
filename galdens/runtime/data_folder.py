"""The folder of downloaded data, and what `data/registry.toml` says of its files."""

import hashlib
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path

import platformdirs

from galdens._shipped_files import shipped


def data_folder() -> Path:
    """The folder that GALDENS_DATA names, or else the user's cache. It may be absent or read-only."""
    return Path(os.path.expanduser(os.environ.get("GALDENS_DATA") or platformdirs.user_cache_dir("galdens")))


def registry() -> dict[str, dict[str, str]]:
    """The address, and the SHA-256 where it is known, of each file."""
    return tomllib.loads((shipped("data") / "registry.toml").read_text(encoding="utf-8"))


def is_intact(path: Path, entry: Mapping[str, str]) -> bool:
    """Whether a file has the SHA-256 of its entry in the registry, if that has one."""
    if "sha256" not in entry:
        return True
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest() == entry["sha256"]
