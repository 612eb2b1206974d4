"""The numbers that a notebook measures: shown to its reader, and kept in the file for programs."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from galdens.errors import InputError

_TYPE = "application/vnd.galdens.record+json"


def record(**values: Any) -> None:
    """Show numbers, flags or text under a notebook's cell. A sweep makes a column of each."""
    from IPython.display import display

    plain = {name: value.item() if isinstance(value, np.generic) else value for name, value in values.items()}
    for name, value in plain.items():
        if not isinstance(value, int | float | str | None):
            raise InputError(
                f"cannot record {name}, a {type(value).__name__}: give one number, flag or text."
            )
    width = max(map(len, plain), default=0)
    lines = [
        f"{name:{width}}  {format(value, '.4g' if isinstance(value, float) else '')}"
        for name, value in plain.items()
    ]
    # JSON has no NaN or infinity.
    kept = {name: str(v) if isinstance(v, float) and not math.isfinite(v) else v for name, v in plain.items()}
    display({"text/plain": "\n".join(lines), _TYPE: kept}, raw=True)


def recorded(notebook: Mapping[str, Any]) -> dict[str, Any]:
    """All that an executed notebook has recorded."""
    outputs = [output for cell in notebook["cells"] for output in cell.get("outputs", ())]
    return {name: value for each in outputs for name, value in each.get("data", {}).get(_TYPE, {}).items()}
