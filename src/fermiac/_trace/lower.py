"""Turn a graph into a tape: put its nodes in order and give each one rows of memory."""

from bisect import insort
from typing import Any

import numpy as np

from fermiac._core.kernels.dispatch import BLOCK_LANES, PAD_LANES
from fermiac._trace.graph import RANDOM, STATE, Graph, Node, in_order, is_run
from fermiac._trace.homes import Buffer, Home, Step
from fermiac._trace.operations import DRAWS, OPERATIONS
from fermiac._trace.optimize import fuse, rewritten, simplify
from fermiac._trace.runs import in_runs
from fermiac._trace.tabulate import tabulate
from fermiac._trace.tape import Instruction, Tape

# Python is called on batches of this many particles, to spread the cost of calling it.
BATCH_LANES = 16 * BLOCK_LANES


class _Rows:
    """A first-fit allocator, which keeps the rows in use few and therefore in cache."""

    def __init__(self) -> None:
        self.top = 0
        self.gaps: list[tuple[int, int]] = []

    def take(self, rows: int) -> int:
        for position, (start, stop) in enumerate(self.gaps):
            if stop - start >= rows or stop == self.top:
                self.gaps[position : position + 1] = [(start + rows, stop)] * (stop - start > rows)
                self.top = max(self.top, start + rows)
                return start
        self.top += rows
        return self.top - rows

    def release(self, start: int, rows: int) -> None:
        stop = start + rows
        for gap in [gap for gap in self.gaps if gap[1] == start or gap[0] == stop]:
            self.gaps.remove(gap)
            start, stop = min(start, gap[0]), max(stop, gap[1])
        insort(self.gaps, (start, stop))


def _is_view(node: Node) -> bool:
    return node.op == "take" and is_run(node.detail)


def _find_homes(nodes: list[Node], varying: int, output: Home) -> tuple[dict[Node, Home], Any]:
    """Decide where each node lives, and gather the constants.

    Where it can, a value is computed straight into the output or into its concatenation.
    """
    homes: dict[Node, Home] = {}

    def offer(node: Node, home: Home) -> None:
        if node.sources & varying and node.op != "input" and not _is_view(node):
            homes.setdefault(node, home)

    offer(nodes[-1], output)
    if not varying and nodes[-1].op not in ("input", "constant") and not _is_view(nodes[-1]):
        homes[nodes[-1]] = output
    for node in reversed(nodes):
        if node.sources & varying:
            offer(node, Home(Buffer("scratch", node.size, True), 0, node.size))
        if node.op == "concatenate" and node in homes:
            offset = 0
            for part in node.args:
                offer(part, homes[node].part(offset, part.size))
                offset += part.size

    constants, n_constants = [], 0
    for node in nodes:
        if node in homes:
            continue
        if _is_view(node):
            homes[node] = homes[node.args[0]].part(int(node.detail[0]), node.size)
            continue
        if node.op == "input":
            buffer = Buffer(node.detail, node.size, bool(node.sources & varying), 0)
        elif node.op == "constant":
            buffer = Buffer("constants", node.size, False, n_constants)
            constants.append(node.detail)
            n_constants += node.size
        else:
            # A kernel writes whole vectors, so a uniform value needs room after its end.
            buffer = Buffer("uniforms", node.size // 8 * 8 + 8 + 2 * PAD_LANES, False)
        homes[node] = Home(buffer, 0, node.size)
    return homes, np.concatenate([*constants, np.zeros(2 * PAD_LANES)])


def _steps(nodes: list[Node], homes: dict[Node, Home], output: Home) -> list[Step]:
    """The work to do, with all the uniform work first."""
    steps = []
    for node in nodes:
        home = homes[node]
        if node.op == "concatenate":
            offset = 0
            for part in node.args:
                if homes[part] != (target := home.part(offset, part.size)):
                    steps.append(Step("copy", target, [homes[part]]))
                offset += part.size
        elif node.op not in ("input", "constant") and not _is_view(node):
            steps.append(Step(node.op, home, [homes[arg] for arg in node.args], node.detail))
    if homes[nodes[-1]] != output:
        steps.append(Step("copy", output, [homes[nodes[-1]]]))
    setup = [step for step in steps if not step.out.buffer.varying]
    return setup + in_runs([step for step in steps if step.out.buffer.varying])


def _allocate(steps: list[Step]) -> dict[str, _Rows]:
    pools = {"scratch": _Rows(), "strips": _Rows(), "uniforms": _Rows()}
    for position, step in enumerate(steps):
        # A row that nothing reads may still be written, after the rest of its buffer was read.
        step.out.buffer.last_use = max(position, step.out.buffer.last_use)
        for buffer, _, _ in step.args:
            # The main section runs many times, so the uniform values that it reads must last.
            lasting = step.out.buffer.varying and not buffer.varying
            buffer.last_use = len(steps) if lasting else position
    for position, step in enumerate(steps):
        out = step.out.buffer
        finished = [
            buffer
            for buffer in dict.fromkeys(home.buffer for home in step.args)
            if buffer.last_use == position and buffer.slot in pools
        ]
        # A result of one row may overwrite an operand: a kernel reads each lane, then writes it.
        in_place = out.rows == 1 and step.name in OPERATIONS
        if out.row is None and not in_place:
            out.row = pools[out.slot].take(out.rows)
        for buffer in finished:
            assert buffer.row is not None
            pools[buffer.slot].release(buffer.row, buffer.rows)
        if out.row is None:
            out.row = pools[out.slot].take(out.rows)
    return pools


def _strip_width(scratch_rows: int, calls_python: bool) -> int:
    """Fewer lanes for a tape with many live rows: down to 64 for the cache, then for memory."""
    lanes, budget = (BATCH_LANES, 2**23) if calls_python else (BLOCK_LANES, 2**14)
    while lanes > PAD_LANES and scratch_rows * lanes > (budget if lanes > 64 else 2**23):
        lanes //= 2
    return lanes


def _pad_parameters(graph: Graph, node: Node) -> Node:
    """Whatever lay past the end of a sampler's parameters would steer its random stream."""
    if node.op not in DRAWS or all(arg.size == 1 for arg in node.args):
        return node
    index = np.minimum(np.arange(node.size + -node.size % PAD_LANES), node.size - 1)
    args = tuple(arg if arg.size == 1 else graph.take(arg, index) for arg in node.args)
    return graph.take(graph.node(node.op, args, len(index), node.detail, RANDOM), range(node.size))


def lower(graph: Graph, output: Node, varying: int = STATE) -> Tape:
    """The tape that computes a node, where the inputs in `varying` differ between lanes.

    A graph that runs alone has no lanes, so all of it is in the setup section.
    """
    varying |= RANDOM
    if not graph.alone and any(node.op == "lookup" for node in in_order([output])):
        output = simplify(graph, tabulate(graph, output, varying))
    output = fuse(graph, output, varying)
    if graph.alone:
        output, varying = rewritten(graph, output, lambda _, new: _pad_parameters(graph, new)), 0
    nodes = in_order([output])
    result = Home(Buffer("output", output.size, not graph.alone, 0), 0, output.size)
    homes, constants = _find_homes(nodes, varying, result)
    steps = _steps(nodes, homes, result)
    pools = _allocate(steps)
    code = [
        Instruction(name, out.place(), tuple(arg.place() for arg in args), detail)
        for name, out, args, detail in steps
    ]
    return Tape(
        setup=[instruction for instruction in code if not instruction.out.varying],
        main=[instruction for instruction in code if instruction.out.varying],
        constants=constants,
        uniform_rows=pools["uniforms"].top,
        scratch_rows=pools["scratch"].top,
        strip_rows=pools["strips"].top,
        output_rows=output.size,
        lanes=_strip_width(pools["scratch"].top, any(each.needs_python for each in code)),
    )
