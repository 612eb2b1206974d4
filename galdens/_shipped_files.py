"""Where the notebooks and the data tables are, in an installed package or in a checkout."""

from pathlib import Path


def shipped(folder: str) -> Path:
    """The folder "notebooks" or "data". A wheel holds a copy of each; a checkout uses the originals."""
    package = Path(__file__).parent
    installed = package / "_shipped" / folder
    return installed if installed.is_dir() else package.parent / folder
