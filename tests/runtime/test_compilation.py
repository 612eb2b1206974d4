"""numba's cache saves time, and its failures cost nothing else."""

LOOP = """
from galdens.runtime.compilation import compiled

@compiled
def square(x):
    return x * x
"""
CALL = """
import sys
sys.path.insert(0, sys.argv[1])
{before}
from loop import square
print(square(3), sum(square.stats.cache_hits.values()))
"""
FULL_DISK = """
import resource, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))
"""


def test_a_full_or_damaged_cache_is_passed_over(tmp_path, run_python, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    (tmp_path / "loop.py").write_text(LOOP)

    def call(before=""):
        finished = run_python(CALL.format(before=before), tmp_path)
        assert finished.returncode == 0, finished.stderr
        return finished.stdout.split()

    assert call(FULL_DISK) == ["9", "0"]
    assert call() == ["9", "0"]
    for pattern in ("*.nbi", "*.nbc"):
        (file,) = (tmp_path / "__pycache__").glob(pattern)
        file.write_bytes(file.read_bytes()[:40])
        assert call() == ["9", "0"]
    assert call() == ["9", "1"]  # the cache has mended itself
