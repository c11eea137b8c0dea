"""What the machine allows a call: cores, memory and a progress bar."""

import math
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from fermiac._arguments import as_count
from fermiac._core.kernels import dispatch
from fermiac._core.pool import MAX_WORKERS, Team

CGROUP_ROOT = Path("/sys/fs/cgroup")
CGROUP_LIST = Path("/proc/self/cgroup")

# A thread repays its barrier when it has this much work between two of them.
NANOSECONDS_PER_WORKER = 8000.0
PROGRESS_DELAY = 2.0


@cache
def _cgroup_limit(controller: str, unified: str, *legacy: str) -> float:
    """The tightest limit set on this process's control group or one above it.

    A limit is one number, or a quota and its period; cgroup v1 has a file for each.
    """
    folders = {Path()}
    with suppress(OSError):
        for line in CGROUP_LIST.read_text().splitlines():
            own = Path(line.split(":", 2)[-1].lstrip("/"))
            folders.update([own, *own.parents])
    limit = math.inf
    for folder in folders:
        for base, files in ((CGROUP_ROOT, [unified]), (CGROUP_ROOT / controller, list(legacy))):
            with suppress(OSError, ValueError):
                words = " ".join((base / folder / name).read_text() for name in files).split()
                quota, *period = map(int, words)
                if quota > 0:
                    limit = min(limit, quota / (period[0] if period else 1))
    return limit


def allowed_cores() -> int:
    """The cores that affinity and any cgroup quota leave this process."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quota = _cgroup_limit("cpu", "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    return max(1, math.floor(min(cores or 1, quota)))


def default_workers() -> int:
    cores = min(allowed_cores(), MAX_WORKERS)
    setting = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(cores, int(setting)) if setting.isdecimal() and int(setting) else cores


def most_workers(workers: int | None) -> int:
    """Check `workers`, and return the number of threads to prepare memory for."""
    return default_workers() if workers is None else as_count("workers", workers, 1, MAX_WORKERS)


def useful_workers(workers: int | None, nanoseconds: float) -> int:
    """The threads to use for a job with so much work between barriers."""
    if workers is not None:
        return most_workers(workers)
    return max(1, min(default_workers(), int(nanoseconds / NANOSECONDS_PER_WORKER)))


def workers_for_pass(workers: int | None, nanoseconds: float) -> int:
    """The threads to use for one pass, which must repay waking them."""
    return useful_workers(workers, nanoseconds / 30)


def _address_space_in_use() -> int:
    try:
        return int(Path("/proc/self/statm").read_text().split()[0]) * os.sysconf("SC_PAGE_SIZE")
    except OSError:
        return 0


def memory_limit() -> float:
    """The bytes that this process could hold at best."""
    limit = _cgroup_limit("memory", "memory.max", "memory.limit_in_bytes")
    with suppress(AttributeError, ValueError, OSError):
        limit = min(limit, os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ImportError):
        import resource

        soft, _ = resource.getrlimit(resource.RLIMIT_AS)
        limit = min(limit, soft - _address_space_in_use()) if soft > 0 else limit
    return limit


class TooLargeError(MemoryError, ValueError):
    """A request that cannot fit in memory, refused before anything was allocated."""


def require_memory(n_numbers: float, request: str, advice: str = "") -> None:
    """Refuse a request for more 8-byte numbers than can fit."""
    if n_numbers > 1e6 and 8 * n_numbers > (limit := memory_limit()):
        raise TooLargeError(
            f"{request} would need {8 * n_numbers / 1e9:,.1f} GB of memory, and this process "
            f"can have {limit / 1e9:,.1f} GB{advice and '; '}{advice}"
        )


def _someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class _Progress:
    """A bar that appears once a run has lasted a while: tqdm's, or else one line of text."""

    def __init__(self, label: str, total: int, forced: bool):
        self.label, self.total, self.forced = label, total, forced
        self.due = time.monotonic() + (0 if forced else PROGRESS_DELAY)
        self.bar: Any = None
        self.started = False

    def __call__(self, done: int) -> None:
        if time.monotonic() < self.due or not (self.forced or _someone_is_watching()):
            return
        if not self.started:
            self.started = True
            with suppress(ImportError):
                from tqdm import tqdm

                self.bar = tqdm(desc=self.label, total=self.total, initial=done, unit="step")
        if self.bar is not None:
            self.bar.update(done - self.bar.n)
        else:
            print(f"\r{self.label}: {done}/{self.total} steps", end="", file=sys.stderr, flush=True)

    def close(self, done: int) -> None:
        self(done)
        if self.bar is not None:
            self.bar.close()
        elif self.started:
            print(file=sys.stderr)


@contextmanager
def working(
    workers: int, label: str = "", n_steps: int = 0, progress: bool | None = False
) -> Iterator[Team]:
    """A team of threads for one call, with a progress bar if wanted."""
    bar = None if progress is False else _Progress(label, n_steps, progress is True)
    team = Team(workers, allowed_cores() if workers > 1 else 1, bar)
    try:
        yield team
    finally:
        if bar is not None:
            bar.close(team.steps_done)


@dataclass(frozen=True)
class RuntimeInfo:
    """The instruction set in use, those available, and the most threads that a call takes."""

    instruction_set: str
    supported: tuple[str, ...]
    workers: int


def runtime_info() -> RuntimeInfo:
    """Report how fermiac uses this machine.

    The environment variable ``FERMIAC_SIMD`` (``baseline``, ``avx2`` or ``avx512``), read at
    import, overrides the choice of instruction set.

    Examples
    --------
    >>> import fermiac as fm
    >>> info = fm.runtime_info()
    >>> info.instruction_set in info.supported
    True
    """
    return RuntimeInfo(dispatch.selected(), tuple(dispatch.supported()), default_workers())


def get_include() -> str:
    """The folder of ``fermiac.h``, for the include path of a C or Cython build.

    Examples
    --------
    >>> import os
    >>> import fermiac as fm
    >>> os.listdir(fm.get_include())
    ['fermiac.h']
    """
    return str(Path(__file__).parent / "include")
