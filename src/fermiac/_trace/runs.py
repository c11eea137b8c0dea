"""Gather a tape's light instructions into runs that keep their values in registers.

A light instruction is split into a *link* for each row. The links between two heavy instructions
are put in depth-first order, so that a result is usually the next link's operand and is never
stored. Rows that nothing needs drop out, and so do copies. A link's `detail` is the position of
the operand that is in the registers, or that is loaded into them.
"""

from collections import Counter

from fermiac._core.kernels.dispatch import LINKS
from fermiac._trace.homes import Buffer, Home, Step

# A longer value stays one instruction, which keeps the work of making a tape in bounds.
_MOST_ROWS = 64
_MOST_LINKS = 20_000
# The heavy results that may wait for one run: about what the first-level cache has room for.
_WAITING_ROWS = 6

# Links by the row that each computes.
Run = dict[Home, Step]


def _rows_of(home: Home) -> list[Home]:
    if home.rows == 1:
        return [home]
    return [Home(home.buffer, home.offset + k, 1) for k in range(home.rows)]


def _split(step: Step, originals: dict[Home, Home]) -> Run:
    """The links of a light step, which read past any copies and add to `originals`."""
    outs, columns = _rows_of(step.out), []
    if step.name == "take":
        columns.append([step.args[0].part(k, 1) for k in step.detail.tolist()])
    else:
        columns += [[arg] * len(outs) if arg.rows == 1 else _rows_of(arg) for arg in step.args]
    name, links = "copy" if step.name == "take" else step.name, {}
    for out, *args in zip(outs, *columns, strict=True):
        links[out] = Step(name, out, [originals.get(arg, arg) for arg in args])
        if name == "copy":
            originals[out] = links[out].args[0]
    return links


class _Layer:
    """Heavy steps, and then the run that needs them."""

    def __init__(self) -> None:
        self.heavy: list[Step] = []
        self.run: Run = {}
        self.heavy_rows = 0


def _grouped(steps: list[Step]) -> list[Step | Run]:
    """Heavy steps and runs. Each step goes as early as it can within the last two layers.

    That makes runs long, while few results wait in memory for their turn.
    """
    layers, room = [_Layer()], _MOST_LINKS
    originals: dict[Home, Home] = {}
    # For each buffer, the first layer whose heavy steps can read it, and whose run can.
    ready: dict[Buffer, tuple[int, int]] = {}
    for step in steps:
        is_light = step.name in LINKS or step.name == "take"
        is_light = is_light and step.out.rows <= min(_MOST_ROWS, room)
        needs = [ready.get(arg.buffer, (0, 0))[is_light] for arg in step.args]
        depth = max(len(layers) - 2, 0, *needs)
        while not is_light and depth < len(layers) and layers[depth].heavy_rows >= _WAITING_ROWS:
            depth += 1
        if depth == len(layers):
            layers.append(_Layer())
        if is_light:
            layers[depth].run.update(_split(step, originals))
            room -= step.out.rows
        else:
            layers[depth].heavy.append(step)
            layers[depth].heavy_rows += step.out.rows
        heavy, light = ready.get(step.out.buffer, (0, 0))
        ready[step.out.buffer] = max(heavy, depth + is_light), max(light, depth)
    groups: list[Step | Run] = []
    for layer in layers:
        groups += [*layer.heavy, layer.run]
    return groups


def _depth_first(run: Run, wanted: list[Home]) -> list[Step]:
    order, seen = [], set()
    pending = [(row, False) for row in reversed(wanted)]
    while pending:
        row, is_ready = pending.pop()
        if is_ready:
            order.append(run[row])
        elif row in run and row not in seen:
            seen.add(row)
            pending.append((row, True))
            pending += [(arg, False) for arg in reversed(run[row].args)]
    return order


def _linked(order: list[Step], wanted: set[Home]) -> list[Step]:
    """Pass each result on in the registers if possible, and store only what must be."""
    held = Home(Buffer("held", 1, True, 0), 0, 1)
    links, previous = [], None
    for name, out, args, _ in order:
        actions = LINKS[name]
        usable = [k for k in range(len(args)) if actions[k] is not None]
        carried = [k for k in usable if args[k] == previous]
        position = (carried or [k for k in usable if args[k].buffer.varying] or usable)[0]
        if carried:
            args = [*args[:position], held, *args[position + 1 :]]
        links.append(Step(name, out, args, position))
        previous = out
    reads = Counter(arg for link in links for arg in link.args)
    moved = {
        link.out: Home(Buffer("strips", 1, True), 0, 1) if reads[link.out] else held
        for link in links
        if link.out not in wanted
    }
    return [
        Step(name, moved.get(out, out), [moved.get(arg, arg) for arg in args], position)
        for name, out, args, position in links
    ]


def in_runs(steps: list[Step]) -> list[Step]:
    """The steps of a main section, reordered, with the light ones as links."""
    backwards: list[list[Step]] = []
    needed: set[Home] = set()
    needed_whole: set[Buffer] = set()
    for group in reversed(_grouped(steps)):
        if isinstance(group, Step):
            backwards.append([group])
        else:
            wanted = [
                row
                for row in group
                if row in needed or row.buffer in needed_whole or row.buffer.slot == "output"
            ]
            backwards.append(_linked(_depth_first(group, wanted), set(wanted)))
        for arg in (arg for step in backwards[-1] for arg in step.args):
            if arg.rows > _MOST_ROWS:
                needed_whole.add(arg.buffer)
            else:
                needed.update(_rows_of(arg))
    return [step for group in reversed(backwards) for step in group]
