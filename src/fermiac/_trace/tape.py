"""The tape: what the compiled machine runs, and how it is shown."""

from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple

from fermiac._arguments import Floats
from fermiac._trace.graph import Callback, Compound
from fermiac._trace.operations import DRAWS, LINEAR, OPERATIONS

_DISPATCH_NANOSECONDS = 4.0
_OTHER_NANOSECONDS = {"take": 0.1, "choose": 0.2, "lookup": 0.5, "search": 8.0, "table": 4.0}


class Place(NamedTuple):
    """Consecutive rows of one of the machine's slots."""

    slot: str
    row: int
    rows: int
    varying: bool


class Instruction(NamedTuple):
    name: str
    out: Place
    args: tuple[Place, ...]
    # The index of a take, the TableDraw of a table, the Callback of a call, a Compound, or the
    # position of the operand that a link of a fused run holds.
    detail: Any = None

    @property
    def is_link(self) -> bool:
        return type(self.detail) is int and self.name in OPERATIONS

    @property
    def needs_python(self) -> bool:
        return self.name == "call" and self.detail.needs_python

    @property
    def cost(self) -> float:
        name, out, args, detail = self
        if name in LINEAR:
            return 0.3 * args[0].rows
        has_own = isinstance(detail, Callback | Compound)
        known = detail if has_own else OPERATIONS.get(name) or DRAWS.get(name)
        return out.rows * (known.nanoseconds if known else _OTHER_NANOSECONDS[name])


@dataclass(frozen=True)
class Tape:
    """`setup` runs once a step and `main` on every span of `lanes` particles."""

    setup: list[Instruction]
    main: list[Instruction]
    constants: Floats
    uniform_rows: int
    scratch_rows: int
    strip_rows: int
    output_rows: int
    lanes: int

    @cached_property
    def cost(self) -> float:
        """A guess at the nanoseconds per particle, for deciding whether threads would pay."""
        if self.main:
            return sum(instruction.cost for instruction in self.main)
        return sum(instruction.cost + _DISPATCH_NANOSECONDS for instruction in self.setup)

    @cached_property
    def program(self) -> list[Instruction | list[Instruction]]:
        """Both sections, with each fused run as a list of its links."""
        program: list[Instruction | list[Instruction]] = [*self.setup]
        for is_link, group in groupby(self.main, lambda instruction: instruction.is_link):
            instructions = list(group)
            program += [instructions] if is_link else instructions
        return program

    @cached_property
    def calls(self) -> list[str]:
        """What the tape leaves to Python."""
        return [each.detail.label for each in self.setup + self.main if each.needs_python]

    def listing(self, names: dict[str, list[str]]) -> list[str]:
        """A line for each instruction. `names` has a name for each row of the inputs.

        As at Python's prompt, ``_`` is the last result.
        """

        def show(place: Place) -> str:
            slot, row, rows, _ = place
            if slot == "constants":
                values = [f"{value:.6g}" for value in self.constants[row : row + min(rows, 4)]]
                return values[0] if rows == 1 else f"[{', '.join(values + ['...'] * (rows > 4))}]"
            if slot == "held":
                return "_"
            if slot in names:
                first, last = names[slot][row], names[slot][row + rows - 1]
                return first if rows == 1 else f"{first}..{last}"
            prefix = {"scratch": "v", "strips": "t", "uniforms": "u", "output": "out"}[slot]
            return f"{prefix}{row}" if rows == 1 else f"{prefix}{row}..{prefix}{row + rows - 1}"

        lines = []
        for title, section in (("once a step", self.setup), ("for each particle", self.main)):
            lines += [f"{title}:"] * bool(section)
            for instruction in section:
                name, out, args, detail = instruction
                note = f"  # SLOW: Python runs {detail.label}" if instruction.needs_python else ""
                lines.append(f"  {show(out)} = {name}({', '.join(map(show, args))}){note}")
        return lines
