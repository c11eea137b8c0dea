"""A robot's logs of controls and readings, as one sequence of events."""

from typing import Any, NamedTuple

import numpy as np

from fermiac._arguments import Floats, Integers, as_real, first_entry


class Progress(NamedTuple):
    """What earlier logs have settled: the time reached, the control in force, the ids in use."""

    time: float | None = None
    control: Floats | None = None
    # Each landmark's index by its id; empty until a reading has one, and None once one has none.
    indices: dict[float, int] | None = {}  # noqa: RUF012
    last_scan: float | None = None


class Events(NamedTuple):
    """`rows` are (0, time, dt, control...), with a dt of zero for a robot that has no control."""

    rows: Floats
    starts: Integers
    readings: Floats
    progress: Progress


def _read(name: str, log: Any, since: float | None) -> Floats:
    rows = as_real(name, [] if log is None else log).astype(float)
    if not rows.size:
        return np.empty((0, 1))
    rows = rows[None] if rows.ndim == 1 else rows
    if rows.ndim != 2:
        raise ValueError(
            f"{name} must have a row for each entry of the log, got shape {rows.shape}"
        )
    wrong = ~np.isfinite(rows)
    if name == "readings":
        wrong[:, 1:] = np.isinf(rows[:, 1:])
        wrong[:, 3:] |= np.isnan(rows[:, 3:]) & ~np.isnan(rows[:, 1:3]).any(1, keepdims=True)
    if wrong.any():
        raise ValueError(f"{name} must be finite, but {first_entry(name, rows, wrong)}")
    times = np.append(-np.inf if since is None else since, rows[:, 0])
    if (backwards := times[1:] < times[:-1]).any():
        k = backwards.argmax()
        raise ValueError(
            f"times must not decrease, but {name}[{k}, 0] is {times[k + 1]}, after {times[k]}"
        )
    return rows


def _readings(log: Any, before: Progress) -> tuple[Floats, dict[float, int] | None]:
    """Rows of (time, range, bearing, index or -1), and the indices so far."""
    rows = _read("readings", log, before.time)
    if not rows.size:
        return np.empty((0, 4)), before.indices
    if rows.shape[1] not in (3, 4):
        raise ValueError(
            "a row of readings must be (time, range, bearing) or (time, range, bearing, id), "
            f"but it has {rows.shape[1]} entries"
        )
    if (wrong := rows[:, 1] <= 0).any():
        k = wrong.argmax()
        raise ValueError(f"a range must be above zero, but readings[{k}, 1] is {rows[k, 1]}")
    has_ids = rows.shape[1] == 4
    if before.indices is None if has_ids else before.indices:
        raise ValueError("readings must have ids always or never")
    rows = rows[~np.isnan(rows).any(1)]
    if len(rows) and rows[0, 0] == before.last_scan:
        raise ValueError(
            f"the scan at time {before.last_scan} has been taken already; give all the readings "
            "of one time in one update"
        )
    if not has_ids:
        return np.c_[rows, np.full(len(rows), -1.0)], None
    indices = dict(before.indices or {})
    rows[:, 3] = [indices.setdefault(label, len(indices)) for label in rows[:, 3].tolist()]
    return rows, indices


def merge(controls: Any, readings: Any, before: Progress) -> Events:
    commands = _read("controls", controls, before.time)
    seen, indices = _readings(readings, before)
    if before.control is not None:
        if commands.size and commands.shape[1] != 1 + len(before.control):
            raise ValueError(
                f"a row of controls has had {1 + len(before.control)} entries, but these have "
                f"{commands.shape[1]}"
            )
        held = np.append(-np.inf, before.control)
        commands = np.vstack([held, commands.reshape(-1, len(held))])
    elif commands.size and commands.shape[1] < 2:
        raise ValueError("a row of controls must be a time and then at least one control")
    times = np.unique(np.append(commands[commands[:, 0] > -np.inf, 0], seen[:, 0]))
    rows = np.zeros((len(times), 2 + commands.shape[1]))
    if not len(times):
        return Events(
            rows, np.zeros(1, np.intp), np.empty((0, 3)), before._replace(indices=indices)
        )
    gaps = np.diff(times, prepend=times[0] if before.time is None else before.time)
    in_force = np.searchsorted(commands[:, 0], times, "left") - 1
    rows[:, 1], rows[:, 2] = times, np.where(in_force >= 0, gaps, 0.0)
    if commands.size:
        rows[:, 3:] = commands[in_force, 1:]
    starts = np.append(np.searchsorted(seen[:, 0], times), len(seen))
    control = commands[-1, 1:] if commands.size else None
    last_scan = float(seen[-1, 0]) if len(seen) else before.last_scan
    after = Progress(float(times[-1]), control, indices, last_scan)
    return Events(rows, starts, np.ascontiguousarray(seen[:, 1:]), after)
