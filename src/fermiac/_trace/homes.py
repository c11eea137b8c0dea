"""Where values live while a tape is being made, before they are given rows of memory."""

from typing import Any, NamedTuple

from fermiac._trace.tape import Place


class Buffer:
    """Rows that are allocated together; `row` is None until they are."""

    __slots__ = ("last_use", "row", "rows", "slot", "varying")

    def __init__(self, slot: str, rows: int, varying: bool, row: int | None = None):
        self.slot, self.rows, self.varying, self.row = slot, rows, varying, row
        self.last_use = -1


class Home(NamedTuple):
    buffer: Buffer
    offset: int
    rows: int

    def part(self, offset: int, rows: int) -> "Home":
        return Home(self.buffer, self.offset + offset, rows)

    def place(self) -> Place:
        buffer = self.buffer
        assert buffer.row is not None
        return Place(buffer.slot, buffer.row + self.offset, self.rows, buffer.varying)


class Step(NamedTuple):
    """An instruction between homes."""

    name: str
    out: Home
    args: list[Home]
    detail: Any = None
