"""A file from which Markov chains go on, and the checks that it belongs to their problem.

Format 1 has the draws and statistics so far, and each array of the chains' memories as
``memory.<name>.<position>``, indexed (chain, entry). Those arrays are the cores' own structures, so
a change to one of them is a new format.
"""

import hashlib
import os
import time
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from fermiac import _archive
from fermiac._arguments import Key, as_count, as_real
from fermiac._errors import warn
from fermiac._executors import build
from fermiac._runtime import working
from fermiac.mcmc._soundness import first_unsound
from fermiac.mcmc._troupe import Course, Troupe

if TYPE_CHECKING:
    from fermiac.mcmc._runner import Sampler

KIND, VERSION = "checkpoint of Markov chains", 1
_REPLAYED_STEPS = 4
# Writing takes at most about this share of the time.
_LEAST_SECONDS, _SHARE = 1.0, 0.03


def _digest(parts: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
    return digest.hexdigest()


def _settings_of(sampler: "Sampler", troupe: Troupe) -> str:
    """The tapes, with the data in them, and every plain option."""
    parts = [tape.constants for tape in troupe.tapes]
    parts += [each[:3] for tape in troupe.tapes for each in tape.setup]  # type: ignore[misc]
    for owner in (sampler, getattr(sampler, "method", None), getattr(sampler, "space", None)):
        for name, value in sorted(getattr(owner, "__dict__", {}).items()):
            if name[0] != "_" and isinstance(value, int | float | str | np.ndarray):
                parts.append(value)  # type: ignore[arg-type]
    return _digest(parts)


def _first_steps_of(sampler: "Sampler") -> str:
    """What the first chain does, which also tells one black box from another."""
    troupe = Troupe(sampler, [0])
    with working(1) as team:
        troupe.advance(_REPLAYED_STEPS, 0, *troupe.room_for(_REPLAYED_STEPS), team)
    return _digest(array for arrays in troupe.memories()[0].values() for array in arrays)


class Checkpoint:
    """`key` and `choices` are those of the file, if there is one already."""

    def __init__(self, path: _archive.PathLike):
        self.path, self._due = os.path.abspath(_archive.as_file_name("checkpoint", path)), 0.0
        self._saved = _archive.read(path, KIND, VERSION) if os.path.exists(path) else None
        self._header: dict[str, Any] = {}
        self.key: Key | None = None
        self.choices: dict[str, Any] = {}
        if self._saved is not None:
            try:
                self._read_header(self._saved.header)
            except (KeyError, TypeError, ValueError) as error:
                raise _archive.damaged(path, KIND, repr(error)) from None

    def _read_header(self, header: dict[str, Any]) -> None:
        first, second = (as_count("rng", word, 0, 2**64 - 1) for word in header["problem"]["rng"])
        self.key, self.choices = (first, second), dict(header["choices"])
        header["n_steps"] = as_count("n_steps", header["n_steps"], 0, 2**62)
        header["landmarks"] = as_real("landmarks", header["landmarks"]).ravel()
        version, kernels = header["build"]
        header["build"] = [version, kernels]

    def refuse(self, difference: str) -> NoReturn:
        raise ValueError(
            f"the checkpoint {self.path!r} is of a different problem: {difference}. It was left as "
            "it is; name another file, or delete it to start afresh."
        )

    def begin(
        self, sampler: "Sampler", troupe: Troupe, n_draws: int, earlier: Course | None
    ) -> Course | None:
        """Describe the problem, and give the course from which to go on."""
        if earlier is not None and self._header:
            return earlier
        settings, steps = sampler.settings, _first_steps_of(sampler)
        self._header = {
            "problem": {
                "sampler": sampler.name,
                "n_chains": len(sampler.starts),
                "burn_in": sampler.burn_in,
                "thin": settings.thin,
                "rng": list(settings.key),
                "state size": sampler.starts.shape[1],
            },
            "landmarks": sampler.landmarks(),
            "choices": sampler.choices(),
            "build": list(build()),
            "settings": _settings_of(sampler, troupe),
            # A function with a generator of its own never repeats itself.
            "first steps": steps if steps == _first_steps_of(sampler) else None,
        }
        if self._saved is None:
            return earlier
        try:
            is_same_build = self._compare(self._saved.header)
            course = self._course(troupe, self._saved)
        except (KeyError, TypeError) as error:
            raise _archive.damaged(self.path, KIND, repr(error)) from None
        if course.draws.shape[1] > n_draws:
            raise ValueError(
                f"the checkpoint {self.path!r} has {course.draws.shape[1]:,} draws already, so "
                f"n_draws must be at least that, not {n_draws:,}"
            )
        self._saved = None
        if is_same_build:
            return course
        troupe.recall(course.memories)
        for number, kernel in enumerate(troupe.kernels):
            kernel.chain.reseed(settings.key, number)
        return course._replace(memories=troupe.memories())

    def _compare(self, saved: dict[str, Any]) -> bool:
        """Refuse another problem, and return whether the bits can be the same."""
        for name, value in self._header["problem"].items():
            if (before := saved["problem"][name]) != value:
                shown = "differs" if name == "rng" else f"was {before!r}, and is now {value!r}"
                self.refuse(f"{name} {shown}")
        before, now = saved["landmarks"], self._header["landmarks"]
        if len(before) != len(now) or not np.allclose(before, now, 1e-9, 0, equal_nan=True):
            self.refuse("the model, the data or the start differ")
        if saved["build"] != self._header["build"]:
            warn(
                "the checkpoint is from fermiac {} with {} kernels, so the chains go on with other "
                "random numbers, and only part of the problem could be checked".format(
                    *saved["build"]
                ),
                UserWarning,
            )
            return False
        if any(saved[part] != self._header[part] for part in ("settings", "first steps")):
            self.refuse("the model, the data, the start or an option differ")
        return True

    def _course(self, troupe: Troupe, saved: _archive.Archive) -> Course:
        n_steps, memories = saved.header["n_steps"], troupe.memories()
        if (n_draws := troupe.n_draws_in(n_steps)) > saved.arrays["draws"].size:
            raise _archive.damaged(self.path, KIND, "it has too few draws for its count of steps")
        draws, statistics = troupe.room_for(n_draws)
        wanted = _arrays_of(Course(n_steps, draws, statistics, memories))
        shapes = [{name: each[name].shape for name in each} for each in (wanted, saved.arrays)]
        if shapes[0] != shapes[1]:
            self.refuse("an option of the sampler differs, or else the file is damaged")
        if name := first_unsound(saved.arrays, n_steps):
            raise _archive.damaged(self.path, KIND, f"{name} has a value that no run could leave")
        for number, memory in enumerate(memories):
            for name, arrays in memory.items():
                for position, array in enumerate(arrays):
                    array[:] = saved.arrays[f"memory.{name}.{position}"][number]
        return Course(n_steps, saved.arrays["draws"], saved.arrays["statistics"], memories)

    def save(self, course: Course) -> None:
        began, header = time.monotonic(), self._header | {"n_steps": course.n_steps}
        _archive.write(self.path, KIND, VERSION, _archive.Archive(header, _arrays_of(course)))
        self._due = began + max(_LEAST_SECONDS, (time.monotonic() - began) / _SHARE)

    def save_if_due(self, course: Course) -> None:
        if time.monotonic() >= self._due:
            self.save(course)


def _arrays_of(course: Course) -> dict[str, Any]:
    arrays = {"draws": course.draws, "statistics": course.statistics}
    for name, parts in course.memories[0].items():
        for position in range(len(parts)):
            stacked = np.stack([memory[name][position] for memory in course.memories])
            arrays[f"memory.{name}.{position}"] = stacked
    return arrays
