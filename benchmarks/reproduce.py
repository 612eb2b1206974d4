"""The cost of the paper's figures, for docs/course.md: python -m benchmarks.reproduce

It times the whole of `galdens reproduce` on 2MASS, from the start of Python to the last file, against one
call of `augment` on the same map. Both have one core, and times are processor seconds.
"""

import resource
import statistics
import subprocess
import sys
import tempfile
import time

import galdens
from benchmarks.report import header, row

TARGET = 10  # runs of `augment`
REPEATS = 3


def time_augment(survey: galdens.Survey) -> float:
    """One run at the defaults, in a process that has made its imports."""
    start = time.process_time()
    galdens.augment(survey, rng=0, workers=1)
    return time.process_time() - start


def _time_of_children() -> float:
    """That of the finished child processes, and of theirs, such as a notebook's kernel."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def time_reproduce() -> float:
    """The command, in a new process."""
    start = _time_of_children()
    with tempfile.TemporaryDirectory() as folder:
        options = ["--survey", "2mass", "-p", "workers", "1", "-o", folder]
        command = [sys.executable, "-m", "galdens", "reproduce", *options]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return _time_of_children() - start


def main() -> None:
    """Time the two in turn, and exit 1 if the median ratio misses the target."""
    survey = galdens.load_survey("2mass", 64)
    galdens.augment(survey, rounds=1, rng=0, workers=1)  # imports and caches are no part of the yardstick
    header("augment, s", "reproduce, s", "ratio")
    ratios = []
    for _ in range(REPEATS):
        augment = time_augment(survey)
        reproduce = time_reproduce()
        ratios.append(reproduce / augment)
        row(f"{augment:.1f}", f"{reproduce:.1f}", f"{ratios[-1]:.1f}")
    ratio = statistics.median(ratios)
    print(f"\nThe median ratio is {ratio:.1f}, and the target is at most {TARGET}.")
    sys.exit(ratio > TARGET)


if __name__ == "__main__":
    main()
