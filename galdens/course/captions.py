"""What a saved figure says of its parameters, and of how they differ from the paper's."""

import textwrap
from typing import Any

from matplotlib.figure import Figure

from galdens.result import Reconstruction

__all__ = ["add_caption", "parameter_note"]

# The keywords of `augment` that the paper states for 2MASS, with their symbols and its values.
_PAPER = {
    "rounds": ("N_iter", 6),
    "imputations": ("N_MI", 10),
    "texture_iterations": ("N_tex", 15),
    "solver_iterations": ("N_est", 40),
    "prior_weight": ("γ", 1e-4),
    "sparsity_weight": ("λ", 1e-3),
    "dictionary": ("Φ", "harmonics"),
}
_UPDATES = {
    "em": "The update of Σ is repaired, and not as printed.",
    "printed": "The update of Σ is as printed.",
    "fixed": "Σ is fixed, and not updated as printed.",
}
_OTHER_METHODS = {"posterior": ("sampler", "law"), "sparse": ("threshold",), "wiener": ()}

_FONT_SIZE = 5.5  # points
_LETTERS_AN_INCH = 22  # at that size, with a margin


def parameter_note(result: Reconstruction) -> str:
    """A few sentences: whether a result has the paper's parameters, and what its parameters are."""
    used = result.parameters
    run = f"{result.name or 'The survey'}{' (MOCK)' if result.mock else ''} at nside {result.nside}"
    if used.get("seed") is not None:
        run += f", seed {used['seed']}"
    if result.method != "augment":
        stated = [f"{name} = {used[name]}" for name in _OTHER_METHODS.get(result.method, ())]
        stated += [f"template {name}" for name in result.coefficients]
        method = f"The method is {result.method}, and not the paper's M1"
        return f"{'; '.join([method, *stated])}. {run}."

    changed = [
        f"{symbol} = {_shown(used[name])} (the paper has {_shown(value)})"
        for name, (symbol, value) in _PAPER.items()
        if _shown(used[name]) != _shown(value)
    ]
    verdict = "M1 has the paper's parameters"
    if changed:
        verdict = f"NOT the paper's parameters: {', '.join(changed)}"
    values = ", ".join(f"{symbol} = {_shown(used[name])}" for name, (symbol, _) in _PAPER.items())
    step = "1/mean count" if used["step"] is None else _shown(used["step"])
    left_open = f"Not in the paper: β = {step}, θ = {_shown(used['relaxation'])}"
    return f"{verdict}. {values}. {left_open}. {_UPDATES[used['spectrum_update']]} {run}."


def _shown(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def add_caption(figure: Figure, text: str) -> Figure:
    """Write `text` in small letters under a figure, which grows to make room, and return the figure."""
    unbroken = text.replace(" = ", "\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}")
    lines = textwrap.wrap(unbroken, int(_LETTERS_AN_INCH * figure.get_figwidth()))
    figure.set_figheight(figure.get_figheight() + len(lines) * 1.3 * _FONT_SIZE / 72)
    figure.supxlabel("\n".join(lines), x=0.01, ha="left", size=_FONT_SIZE, color="0.25", parse_math=False)
    return figure
