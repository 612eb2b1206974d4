"""One run of the posterior in a process of its own, which measures its time and its peak of memory."""

import pickle
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from benchmarks.cases import CASES, KEYWORDS

# A tiny run comes first, so that neither imports nor numba are timed.
_SCRIPT = """
import pickle, sys, time, warnings
import numpy as np
import galdens

fields, keywords = pickle.loads(open(sys.argv[1], "rb").read())
surveys = [galdens.Survey(**each) for each in fields]
del fields
tiny = [galdens.Survey(np.arange(768) % (5 + i), np.ones(768), "galactic") for i in range(len(surveys))]
with warnings.catch_warnings(action="ignore"):
    galdens.sample_joint(tiny, rng=0, samples=8, warmup=2)

with warnings.catch_warnings(record=True, action="always") as caught:
    start, processor_start = time.perf_counter(), time.process_time()
    results = galdens.sample_joint(surveys, **keywords)
    seconds, processor_seconds = time.perf_counter() - start, time.process_time() - processor_start
peak = [line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")]
outcome = {
    "seconds": seconds,
    "processor_seconds": processor_seconds,
    "peak_gb": int(peak[0]) * 1024 / 1e9,
    "warned": any(each.category is galdens.ConvergenceWarning for each in caught),
    "sampler": results[0].parameters["sampler"],
    "mean": np.array([each.mean for each in results]),
    "std": np.array([each.std for each in results]),
    "cl_draws": [each.cl_draws for each in results],
    "diagnostics": [each.diagnostics for each in results],
}
open(sys.argv[1], "wb").write(pickle.dumps(outcome))
"""


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What a run cost, and what it found for each tracer."""

    seconds: float
    processor_seconds: float
    peak_gb: float
    warned: bool  # that it has not converged
    sampler: str
    mean: NDArray
    std: NDArray
    cl_draws: list[NDArray]
    diagnostics: list[dict[str, NDArray]]

    @property
    def transforms(self) -> int:
        return int(self.diagnostics[0]["transforms"])


@cache
def _fields_of(case: str) -> list[dict[str, Any]]:
    names = ("counts", "completeness", "frame")
    return [
        {name: getattr(survey, name) for name in names} | {"templates": dict(survey.templates)}
        for survey in CASES[case]()
    ]


@cache
def fresh_run(case: str, **keywords: Any) -> Outcome:
    """Sample the posterior of one of the `CASES`. Sections that ask for the same run share it."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "run.pickle")
        file.write_bytes(pickle.dumps((_fields_of(case), KEYWORDS.get(case, {}) | keywords)))
        subprocess.run([sys.executable, "-c", _SCRIPT, file], check=True)
        return Outcome(**pickle.loads(file.read_bytes()))
