"""The interpreter of tapes.

A value is a few consecutive rows of a slot. A *varying* value has a lane for each particle
in every row; a *uniform* one has a single number per row, so that its rows are contiguous.
The tape's setup section computes uniform values, vectorised over their rows, and runs only
when a shared input has changed. The main section runs over spans of lanes, with one kernel
call for each row of a result, or for each fused run. An operand of one row serves every row.

A function of a single point, as in a Markov chain, is a tape with only a setup section.
"""

import numpy as np

cimport cython
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from fermiac._core.frame cimport (
    CONSTANTS,
    OUTPUT,
    SCRATCH,
    STATE,
    STRIPS,
    UNIFORMS,
    address,
    as_operand,
)
from fermiac._core.fused cimport FusedRun, fuse
from fermiac._core.kernels.dispatch cimport block_kernels, find_kernel
from fermiac._core.kernels.interface cimport Call, Sheet, SheetKernel, Sheets, padded
from fermiac._core.lanes cimport fill_padding
from fermiac._core.memory cimport data_of
from fermiac._core.native cimport Native
from fermiac._core.table cimport Table

cdef dict ACTIONS = {
    "take": TAKE, "lookup": LOOKUP, "search": SEARCH, "table": TABLE, "call": CALLBACK,
    "choose": SHEETS, "kalman_predict": SHEETS, "kalman_update": SHEETS,
}


cdef void look_up(
    double* out, const double* index, const double* table, const Operand* shape,
    Py_ssize_t stride, bint one_index, Py_ssize_t count,
) noexcept nogil:
    """out[i] = table[index[i]]. The tape rules out a bad index; here it is only made safe."""
    cdef Py_ssize_t i, lane_step = shape.varying
    cdef double position, size = shape.rows
    if not (shape.varying or one_index):
        block_kernels().look_up(out, index, table, shape.rows, count)
        return
    for i in range(count):
        position = index[0 if one_index else i]
        position = position if 0 <= position < size else 0
        out[i] = table[<Py_ssize_t>position * stride + i * lane_step]


cdef void search(
    double* out, const double* values, const double* table, Py_ssize_t size, Py_ssize_t count
) noexcept nogil:
    """How many entries of a sorted table are at most each value; all of them for NaN."""
    cdef Py_ssize_t i, low, span, half
    cdef double value
    for i in range(count):
        value = values[i]
        low, span = 0, size
        while span > 1:
            half = span >> 1
            low += half * (not value < table[low + half])
            span -= half
        out[i] = low + (not value < table[low])


cdef void draw_from(Table table, const Call* call) noexcept nogil:
    cdef Py_ssize_t i
    cdef int64_t index
    table.draw(call.out, call.count, call.stream)
    if table.whole:
        for i in range(call.count):
            memcpy(&index, call.out + i, 8)
            call.out[i] = index


cdef inline void run_row(
    const Instruction* instruction, const Frame* frame, Py_ssize_t row, Py_ssize_t lane,
    Call* call,
) noexcept nogil:
    cdef const Operand* first = &instruction.args[0]
    cdef int k
    call.out = address(frame, &instruction.out, row, lane)
    if instruction.action == KERNEL:
        for k in range(instruction.arity):
            call.args[k] = address(frame, &instruction.args[k], row, lane)
        instruction.kernel(call)
    elif instruction.action == TAKE:
        memcpy(call.out, address(frame, first, instruction.index[row], lane), 8 * call.count)
    elif instruction.action == LOOKUP:
        look_up(
            call.out, address(frame, &instruction.args[1], row, lane),
            address(frame, first, 0, lane), first, frame.stride[first.slot], call.scalars & 2,
            call.count,
        )
    elif instruction.action == TABLE:
        draw_from(<Table>instruction.helper, call)
    else:
        search(
            call.out, address(frame, &instruction.args[1], row, lane),
            address(frame, first, 0, lane), first.rows, call.count,
        )


cdef inline void resolve(
    const Instruction* instruction, const Frame* frame, Call* call
) noexcept nogil:
    """The one call that computes all the rows of a uniform value."""
    cdef int k
    call.out, call.count = address(frame, &instruction.out, 0, 0), instruction.out.rows
    call.scalars = instruction.scalars
    for k in range(instruction.arity):
        call.args[k] = address(frame, &instruction.args[k], 0, 0)
        call.inner = instruction.args[k].rows


cdef inline Sheet as_sheet(
    const Frame* frame, const Operand* value, Py_ssize_t lane
) noexcept nogil:
    cdef Py_ssize_t stride = frame.stride[value.slot]
    return Sheet(address(frame, value, 0, lane), value.rows, stride, value.varying)


cdef void call_on_sheets(
    const Instruction* instruction, const Frame* frame, Py_ssize_t lane, Py_ssize_t count
) noexcept nogil:
    """An operand that the instruction lacks has no rows."""
    cdef Sheets call
    cdef int k
    call.out, call.count = as_sheet(frame, &instruction.out, lane), count
    for k in range(3):
        call.args[k] = as_sheet(frame, &instruction.args[k], lane)
    (<SheetKernel>instruction.kernel)(&call)


cdef void call_native(
    const Instruction* instruction, const Frame* frame, Py_ssize_t lane, Py_ssize_t count
) noexcept nogil:
    """The operands are a point, if any, and two seeds. The last row of the result marks failure."""
    cdef const Operand* point = &instruction.args[0]
    cdef const Operand* seeds = &instruction.args[instruction.arity - 1]
    cdef Py_ssize_t i, row, step = point.varying, n_out = instruction.out.rows - 1
    cdef Py_ssize_t n_in = point.rows if instruction.arity == 2 else 0
    cdef double* results = frame.exchange + n_in * count
    cdef double* values
    for row in range(n_in):
        values = address(frame, point, row, lane)
        for i in range(count):
            frame.exchange[i * n_in + row] = values[i * step]
    (<Native>instruction.helper).call(
        frame.exchange, n_in, results, address(frame, &instruction.out, n_out, lane), count,
        address(frame, seeds, 0, lane)[0], address(frame, seeds, 1, lane)[0],
    )
    for row in range(n_out + 1):
        values = address(frame, &instruction.out, row, lane)
        for i in range(count if row < n_out else 0):
            values[i] = results[i * n_out + row]
        if instruction.out.varying:
            fill_padding(values, 0, 1, count)


@cython.final
cdef class Machine:
    """A tape, with working memory for each of `workers` threads.

    `prelude` is the machine, if any, whose output this one expects as its state.
    """

    def __init__(self, tape, int workers, Machine prelude=None):
        self.arena, self.prelude, self.callbacks = Arena(), prelude, {}
        self.lanes, self.cost, self.output_rows = tape.lanes, tape.cost, tape.output_rows
        self.n_setup, self.calls_python = len(tape.setup), bool(tape.calls)
        self.make_frames(tape, 1 if self.calls_python else workers)
        self.code = <Instruction*>self.arena.allocate(len(tape.program), sizeof(Instruction))
        for instruction in tape.program:
            self.decode(instruction)

    cdef void make_frames(self, tape, int n_frames) except *:
        cdef double* constants = self.arena.borrow_doubles(tape.constants)
        cdef Py_ssize_t strip = block_kernels().strip_lanes
        # Rows that are a power of two apart would compete for the same few lines of the cache.
        cdef Py_ssize_t pitch = self.lanes + strip
        cdef int worker
        self.frames, self.n_frames = <Frame*>self.arena.allocate(n_frames, sizeof(Frame)), n_frames
        for worker in range(n_frames):
            self.frames[worker].stale = True
            self.frames[worker].calls = <Call*>self.arena.allocate(self.n_setup, sizeof(Call))
            self.bind(worker, CONSTANTS, constants, 1)
            self.bind(worker, UNIFORMS, self.arena.doubles(tape.uniform_rows), 1)
            self.bind(worker, STRIPS, self.arena.doubles(tape.strip_rows * strip), strip)
            self.bind(worker, SCRATCH, self.arena.doubles(tape.scratch_rows * pitch), pitch)

    cdef void decode(self, instruction) except *:
        """Add an instruction, or a list of links, to the code."""
        cdef Instruction* target = &self.code[self.n_instructions]
        self.n_instructions += 1
        if type(instruction) is list:
            target.action = FUSED
            target.helper = self.arena.keep(fuse(instruction, self.frames, self.n_frames))
            return
        target.action = ACTIONS.get(instruction.name, KERNEL)
        target.out = as_operand(instruction.out)
        if instruction.needs_python:
            self.callbacks[self.n_instructions - 1] = instruction
            return
        target.arity = len(instruction.args)
        for k, place in enumerate(instruction.args):
            target.args[k] = as_operand(place)
            if not place.varying and (target.out.varying or place.rows == 1):
                target.scalars |= 1 << k
        if target.action == KERNEL or target.action == SHEETS:
            target.kernel = find_kernel(instruction.name)
        elif target.action == TAKE:
            target.index = self.arena.borrow_integers(instruction.detail)
        elif target.action == TABLE:
            target.helper = self.arena.keep(<Table?>instruction.detail.table)
        elif target.action == CALLBACK:
            target.action = NATIVE
            target.helper = self.arena.keep(<Native?>instruction.detail.function)
            self.make_exchange((target.args[0].rows + target.out.rows) * self.lanes)

    cdef void make_exchange(self, Py_ssize_t size) except *:
        cdef int worker
        for worker in range(self.n_frames if size > self.exchange_size else 0):
            self.frames[worker].exchange = self.arena.doubles(size)
        self.exchange_size = max(size, self.exchange_size)

    cdef void forget_shared(self) noexcept nogil:
        """Make the setup section run again, after a change to shared values in place."""
        cdef int worker
        for worker in range(self.n_frames):
            self.frames[worker].stale = True
        if self.prelude is not None:
            self.prelude.forget_shared()

    cdef int run(self, int worker, Py_ssize_t count, Stream* stream) except -1 nogil:
        cdef Py_ssize_t lane = 0
        if self.n_setup and self.frames[worker].stale:
            self.set_up(worker, stream)
        while lane < count:
            self.execute(worker, lane, min(self.lanes, count - lane), stream)
            lane += self.lanes
        return 0

    cdef int evaluate(
        self, int worker, const double* states, double* out, Py_ssize_t stride, Py_ssize_t count,
        Stream* stream,
    ) except -1 nogil:
        """Run a tape whose only input, if it has one, is the state."""
        self.bind(worker, STATE, states, stride)
        self.bind(worker, OUTPUT, out, stride)
        return self.run(worker, count, stream)

    cdef int set_up(self, int worker, Stream* stream) except -1 nogil:
        """Run the setup section, whether or not its inputs have moved."""
        cdef Frame* frame = &self.frames[worker]
        cdef const Instruction* instruction
        cdef Call* call
        cdef Py_ssize_t position, row
        for position in range(self.n_setup if frame.stale else 0):
            resolve(&self.code[position], frame, &frame.calls[position])
        for position in range(self.n_setup):
            instruction, call = &self.code[position], &frame.calls[position]
            call.stream = stream
            if instruction.action == KERNEL:
                instruction.kernel(call)
            elif instruction.action == TAKE:
                for row in range(call.count):
                    call.out[row] = call.args[0][instruction.index[row]]
            elif instruction.action == CALLBACK:
                self.call_back(frame, position, 0, 1)
            elif instruction.action == NATIVE:
                call_native(instruction, frame, 0, 1)
            elif instruction.action == SHEETS:
                call_on_sheets(instruction, frame, 0, 1)
            else:
                run_row(instruction, frame, 0, 0, call)
        frame.stale = False
        return 0

    cdef int execute(
        self, int worker, Py_ssize_t lane, Py_ssize_t count, Stream* stream
    ) except -1 nogil:
        cdef Frame* frame = &self.frames[worker]
        cdef const Instruction* instruction
        cdef Py_ssize_t position, row
        cdef Call call
        # Stale padding would steer the samplers' loops, and so the random stream.
        call.stream, call.count = stream, padded(count)
        for position in range(self.n_setup, self.n_instructions):
            instruction = &self.code[position]
            if instruction.action == FUSED:
                (<FusedRun>instruction.helper).run(frame, worker, lane, call.count)
            elif instruction.action == CALLBACK:
                self.call_back(frame, position, lane, count)
            elif instruction.action == NATIVE:
                call_native(instruction, frame, lane, count)
            elif instruction.action == SHEETS:
                call_on_sheets(instruction, frame, lane, call.count)
            else:
                call.scalars = instruction.scalars
                for row in range(instruction.out.rows):
                    run_row(instruction, frame, row, lane, &call)
        return 0

    cdef int call_back(
        self, Frame* frame, Py_ssize_t position, Py_ssize_t lane, Py_ssize_t count
    ) except -1 with gil:
        """Call Python with copies of the operands, each indexed (row, lane)."""
        cdef Operand value
        cdef Py_ssize_t row, width
        cdef double* data
        instruction = self.callbacks[position]
        arrays = []
        for place in instruction.args:
            value = as_operand(place)
            width = count if value.varying else 1
            arrays.append(np.empty((value.rows, width)))
            data = <double*>data_of(arrays[len(arrays) - 1], "f")
            for row in range(value.rows):
                memcpy(data + row * width, address(frame, &value, row, lane), 8 * width)
        value = self.code[position].out
        result = np.empty((value.rows, count))
        result[...] = instruction.detail(arrays)
        data = <double*>data_of(result, "f")
        for row in range(value.rows):
            memcpy(address(frame, &value, row, lane), data + row * count, 8 * count)
            if value.varying:
                fill_padding(address(frame, &value, row, lane), 0, 1, count)
        return 0
