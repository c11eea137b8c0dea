"""A tape of one point, with an input and an output for each worker."""

from fermiac._core.frame cimport OUTPUT, STATE
from fermiac._core.kernels.interface cimport PAD, padded
from fermiac._core.mcmc.chain cimport BAD_VALUE

# Nanoseconds of work between looks at the clock.
cdef double BETWEEN_PULSES = 20_000


cdef class Formula:
    """`source` is for Python to explain a failure with."""

    def __init__(self, tape, Py_ssize_t n_in, int workers, source):
        self.arena, self.machine = Arena(), Machine(tape, workers)
        self.n_in, self.source = n_in, source
        self.output_start = padded(n_in) + 2 * PAD
        self.pitch = self.output_start + padded(tape.output_rows) + 3 * PAD
        self.memory = self.arena.doubles(self.machine.n_frames * self.pitch)
        cdef double* own
        cdef int worker
        for worker in range(self.machine.n_frames):
            own = self.memory + worker * self.pitch
            self.machine.bind(worker, STATE, own, 1)
            self.machine.bind(worker, OUTPUT, own + self.output_start, 1)
        # There is no telling how long foreign code takes.
        is_foreign = any([instruction.name == "call" for instruction in tape.setup])
        self.work = BETWEEN_PULSES if is_foreign else tape.cost

    cdef const double* run(self, Chain chain) noexcept nogil:
        """The output, which means nothing if the chain has halted."""
        chain.watch.work += self.work
        if chain.watch.work >= BETWEEN_PULSES:
            chain.pulse()
        if not chain.halted:
            if self.machine.calls_python:
                self.run_with_python(chain)
            else:
                self.machine.set_up(chain.worker, &chain.dice.stream)
        return self.input(chain) + self.output_start

    cdef void run_with_python(self, Chain chain) noexcept with gil:
        try:
            self.machine.set_up(chain.worker, &chain.dice.stream)
        except BaseException as error:
            self.blame(chain, BAD_VALUE)
            chain.error = error

    cdef void blame(self, Chain chain, Failure failure) noexcept nogil:
        chain.fail(failure, <void*>self, self.input(chain), self.n_in)
