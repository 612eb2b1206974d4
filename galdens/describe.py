"""What a run found, in a few lines. The command prints them, and Jupyter shows them."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from galdens.result import JointReconstruction, Reconstruction

_METHODS = {
    "augment": "augment, the paper's data augmentation (M1)",
    "posterior": "posterior, by MCMC",
    "sparse": "sparse, the paper's baseline of sparse inpainting (M2)",
    "wiener": "wiener, the Wiener filter",
}
_SAMPLERS = {"hmc": "Hamiltonian Monte Carlo", "langevin": "unadjusted Langevin"}
_SEE_THE_POSTERIOR = (
    "The posterior gives a more accurate map, calibrated error bars and bandpowers:\n"
    "use --method posterior, or galdens.sample_posterior."
)


def describe_result(result: "Reconstruction") -> str:
    """The method, its seed and convergence, and what it measured of the survey."""
    lines = [*_run_lines(result), *_tracer_lines(result, "Survey")]
    if result.method == "augment":
        lines.append(_SEE_THE_POSTERIOR)
    return "\n".join(lines)


def describe_joint(joint: "JointReconstruction") -> str:
    """The same for several tracers, which share one run."""
    lines = _run_lines(joint[0])
    if joint.distances is not None:
        return "\n".join(lines + _shell_lines(joint, joint.distances))
    for number, result in enumerate(joint):
        lines += _tracer_lines(result, f"Tracer {number}")
    return "\n".join(lines)


def _shell_lines(joint: "JointReconstruction", distances: np.ndarray) -> list[str]:
    """Shells are too many for a few lines each."""
    counts = [shell.mean_count for shell in joint]
    frame = f", {joint[0].frame} frame" if joint[0].frame else ""
    lines = [
        f"Shells: {len(joint)}{' (MOCK)' if joint.mock else ''} from {distances[0]:.4g} to "
        f"{distances[-1]:.4g} Mpc/h, nside {joint[0].nside}{frame}",
        f"  Mean count: {min(counts):.3g} to {max(counts):.3g} galaxies in a complete cell",
        "  δ is in redshift space, and against each shell's own mean",
    ]
    if "scale" in joint[0].parameters:
        lines.append(f"  Smoothed by a Gaussian of rms {joint[0].parameters['scale']:.3g} Mpc/h")
    return lines


def _run_lines(result: "Reconstruction") -> list[str]:
    lines = [f"Method: {_METHODS.get(result.method, result.method)}"]
    if result.method == "posterior":
        lines.append(f"Sampler: {_sampler(result)}")
    if result.parameters.get("seed") is not None:
        lines.append(f"Seed: {result.parameters['seed']}")
    convergence = _convergence(result)
    if convergence:
        lines.append(f"Convergence: {convergence}")
    return lines


def _sampler(result: "Reconstruction") -> str:
    name = result.parameters.get("sampler", "hmc")  # a file that names none is from when HMC was the only one
    text = _SAMPLERS.get(name, name)
    if "band_power" in result.diagnostics:
        chains, iterations = result.diagnostics["band_power"].shape[:2]
        text += f", {chains} {'chain' if chains == 1 else 'chains'} of {iterations} iterations"
    return text


def _convergence(result: "Reconstruction") -> str:
    """The run's own verdict, where it recorded one, and the figures behind it."""
    found = result.diagnostics
    parts = []
    if "converged" in found:
        parts.append("reached" if found["converged"] else "NOT reached, so do not trust this result")
    if "worst_rhat" in found:
        parts.append(_mixing("worst R-hat", found["worst_rhat"], found["least_ess"]))
    elif "rhat" in found:
        parts.append(_mixing("the spectrum's worst R-hat", found["rhat"].max(), found["ess"].min()))
    if len(found.get("residual", ())):
        parts.append(f"the solver's last residual is {found['residual'][-1]:.1e}")
    return "; ".join(parts)


def _mixing(label: str, rhat: np.ndarray, ess: np.ndarray) -> str:
    if np.isnan(rhat):
        return "R-hat is undefined, as the chains are too short or have not moved"
    return f"{label} {rhat:.3f}, least effective sample size {ess:.0f}"


def _tracer_lines(result: "Reconstruction", heading: str) -> list[str]:
    facts = [result.name or "unnamed", f"nside {result.nside}"]
    if result.mock:
        facts[0] += " (MOCK)"
    if result.frame:
        facts.append(f"{result.frame} frame")
    if result.observed is not None:
        facts.append(f"{result.observed.mean():.0%} of the pixels observed")

    mean_count = f"{result.mean_count:.5g}"
    if result.method == "posterior" and "mean_count" in result.diagnostics:
        mean_count = _with_error(result.mean_count, result.diagnostics["mean_count"].std())
    lines = [f"{heading}: {', '.join(facts)}", f"  Mean count: {mean_count} galaxies in a complete pixel"]

    for name, draws in result.coefficients.items():
        if draws.ndim == 1:
            slope = _with_error(draws.mean(), draws.std())
            lines.append(f"  Template {name}: {slope} in log rate per unit")
    if result.dipole is not None:
        lines.append(f"  A {result.dipole}")
    return lines


def _with_error(value: float, error: float) -> str:
    """The value, to the second digit of its error. A single fit has no error to show."""
    if not 0 < error < np.inf:
        return f"{value:.4g}"
    decimals = max(1 - int(np.floor(np.log10(error))), 0)
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"
