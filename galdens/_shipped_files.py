"""Where the notebooks, the manual and the data tables are, in an installed package or in a checkout."""

from pathlib import Path


def shipped(folder: str = "") -> Path:
    """A checkout's root, or a folder of it. A wheel holds a copy of the parts that pyproject.toml lists."""
    package = Path(__file__).parent
    installed = package / "_shipped"
    return (installed if installed.is_dir() else package.parent) / folder
