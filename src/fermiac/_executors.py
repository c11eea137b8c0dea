"""Run independent tasks here, on threads, or on the user's executor, to the same bits."""

import os
import pickle
import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

from fermiac._core.kernels import dispatch
from fermiac._version import __version__

Result = TypeVar("Result")
_MOST_KEPT = 4
_kept = threading.local()


def build() -> tuple[str, str]:
    """What the random streams depend on, beside the seed."""
    return __version__, dispatch.selected()


def check_executor(executor: Any, workers: int | None) -> None:
    can_submit = callable(getattr(executor, "submit", None)) and not isinstance(executor, type)
    if executor is not None and not can_submit:
        raise TypeError(f"executor must be a concurrent.futures.Executor, got {executor!r}")
    if executor is not None and workers not in (None, 1):
        raise ValueError("workers has no effect with an executor, whose tasks use one thread")


class Parcel(NamedTuple):
    """A pickled object, which each of a worker's threads opens once and keeps for later tasks."""

    token: bytes
    content: bytes
    build: tuple[str, str]

    @classmethod
    def of(cls, subject: Any) -> "Parcel":
        try:
            import cloudpickle as pickler  # type: ignore[import-not-found, import-untyped, unused-ignore]
        except ImportError:
            pickler = pickle
        try:
            return cls(os.urandom(16), pickler.dumps(subject), build())
        except (pickle.PicklingError, TypeError, AttributeError) as error:
            advice = "; lambdas and local classes need `pip install cloudpickle`"
            raise TypeError(
                f"an executor needs functions and data that can be pickled ({error})"
                + advice * (pickler is pickle)
            ) from error

    def open(self) -> Any:
        kept = vars(_kept)
        if (name := self.token.hex()) not in kept:
            if self.build != build():
                raise RuntimeError(
                    "a worker has fermiac {} with {} kernels, but the caller has {} with {}, so "
                    "their draws would differ. Install one version, and set FERMIAC_SIMD alike "
                    "on all machines.".format(*build(), *self.build)
                )
            for stale in list(kept)[: 1 - _MOST_KEPT]:
                del kept[stale]
            kept[name] = subject = pickle.loads(self.content)
            subject.on_worker()
        return kept[name]


def _run(parcel: Parcel, function: Callable[..., Result], task: Sequence[Any]) -> Result:
    return function(parcel.open(), *task)


class Spread:
    """Calls ``function(subject, *task)``.

    For an `executor` the subject is pickled at once, and a copy is told by its `on_worker` to keep
    to one thread. Without one, any `threads` share the subject itself.
    """

    def __init__(self, subject: Any, executor: Any, threads: int = 1, parcel: Parcel | None = None):
        self.subject, self.executor, self.threads = subject, executor, threads
        self.parcel = parcel or (None if executor is None else Parcel.of(subject))

    @property
    def is_serial(self) -> bool:
        return self.executor is None and self.threads == 1

    def map(
        self,
        function: Callable[..., Result],
        tasks: Iterable[Sequence[Any]],
        on_result: Callable[[], None] = lambda: None,
    ) -> list[Result]:
        tasks = list(tasks)
        if self.executor is not None:
            futures = [self.executor.submit(_run, self.parcel, function, task) for task in tasks]
            return _gather(futures, on_result)
        if self.threads == 1 or len(tasks) < 2:
            return _listed((function(self.subject, *task) for task in tasks), on_result)
        from concurrent.futures import ThreadPoolExecutor

        pool = ThreadPoolExecutor(self.threads)
        try:
            futures = [pool.submit(function, self.subject, *task) for task in tasks]
            return _gather(futures, on_result)
        finally:
            # After Ctrl-C, the tasks that have begun end in the background.
            pool.shutdown(wait=False)


def _listed(results: Iterable[Result], on_result: Callable[[], None]) -> list[Result]:
    listed = []
    for result in results:
        listed.append(result)
        on_result()
    return listed


def _gather(futures: list[Any], on_result: Callable[[], None]) -> list[Any]:
    try:
        return _listed((future.result() for future in futures), on_result)
    except BaseException:
        for future in futures:
            future.cancel()
        raise
