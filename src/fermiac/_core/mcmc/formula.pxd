from fermiac._core.machine cimport Machine
from fermiac._core.mcmc.chain cimport Chain, Failure
from fermiac._core.memory cimport Arena


cdef class Formula:
    cdef Arena arena
    cdef Machine machine
    cdef readonly object source
    cdef readonly Py_ssize_t n_in
    cdef Py_ssize_t pitch, output_start
    cdef double* memory
    cdef double work

    cdef const double* run(self, Chain chain) noexcept nogil
    cdef void run_with_python(self, Chain chain) noexcept with gil
    cdef void blame(self, Chain chain, Failure failure) noexcept nogil

    cdef inline double* input(self, Chain chain) noexcept nogil:
        """Where to write the point. Another chain may overwrite it between steps."""
        return self.memory + chain.worker * self.pitch
