"""One pool of worker threads for the whole process.

The calling thread always works too, and waits only for tasks that a helper has already
begun. A helper that the operating system has not scheduled therefore delays nobody, which
is what keeps an oversubscribed machine from collapsing. Each worker starts on its own range
of tasks, to keep its cache warm from step to step, and then takes from the others' ranges.

The pool serves one job at a time. A caller that finds it busy does its job alone, with the
same result. Helpers start at first use and never touch Python; a forked child starts anew.
"""

import os

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY
from libc.stdint cimport int64_t
from libc.string cimport memset

from fermiac._core.platform cimport (
    atomic_add,
    atomic_load,
    atomic_swap,
    pause,
    rough_seconds,
    seconds,
)


cdef extern from "pythread.h" nogil:
    ctypedef void* PyThread_type_lock
    enum: WAIT_LOCK
    PyThread_type_lock PyThread_allocate_lock()
    int PyThread_acquire_lock(PyThread_type_lock lock, int wait)
    int PyThread_acquire_lock_timed(PyThread_type_lock lock, long long microseconds, int interrupt)
    void PyThread_release_lock(PyThread_type_lock lock)
    unsigned long PyThread_start_new_thread(void (*run)(void*) noexcept nogil, void* argument)


cdef enum:
    CAPACITY = 256
    # The gate's low bit says that a job is open; the rest counts the helpers inside.
    OPEN = 1
    INSIDE = 2

MAX_WORKERS = CAPACITY

# Spinning bridges the gap between two steps; beyond that a thread gives up its core.
cdef double SPIN_SECONDS = 50e-6
cdef double POLL_SECONDS = 0.05


cdef struct Seat:
    int64_t invitations
    int64_t asleep
    PyThread_type_lock alarm
    char own_cache_line[104]
    int64_t next_task
    int64_t end_task
    char next_cache_line[112]


cdef struct Pool:
    Seat seats[CAPACITY]
    int64_t gate
    int64_t taken
    int64_t patient
    int n_seats
    int workers
    void* job


cdef Pool pool


def _forget_threads():
    memset(&pool, 0, sizeof(Pool))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_threads)


cdef void wait_for_change(Seat* seat, int64_t* word, int64_t old) noexcept nogil:
    """Return once the word may have changed; whoever changes it then calls `wake`.

    The calling thread, in the first seat, also returns in time to attend to Python.
    """
    cdef long long microseconds = <long long>(1e6 * POLL_SECONDS) if seat == pool.seats else -1
    cdef double deadline = seconds() + SPIN_SECONDS
    while atomic_load(&pool.patient) and seconds() < deadline:
        for _ in range(8):
            if atomic_load(word) != old:
                return
            pause()
    atomic_swap(&seat.asleep, 1)
    if atomic_load(word) == old and PyThread_acquire_lock_timed(seat.alarm, microseconds, 0):
        return
    # If another thread has already cleared the flag, it rings the alarm: take that ring.
    if not atomic_swap(&seat.asleep, 0):
        PyThread_acquire_lock(seat.alarm, WAIT_LOCK)


cdef void wake(Seat* seat) noexcept nogil:
    if atomic_load(&seat.asleep) and atomic_swap(&seat.asleep, 0):
        PyThread_release_lock(seat.alarm)


cdef Py_ssize_t claim(int worker, int* ranges_done) noexcept nogil:
    """The next task for this worker, or -1."""
    cdef Seat* seat
    cdef int64_t index
    while ranges_done[0] < pool.workers:
        seat = &pool.seats[(worker + ranges_done[0]) % pool.workers]
        index = atomic_add(&seat.next_task, 1)
        if index < seat.end_task:
            return index
        ranges_done[0] += 1
    return -1


cdef void assist(int worker) noexcept nogil:
    cdef int ranges_done = 0
    cdef Py_ssize_t index = claim(worker, &ranges_done)
    while index >= 0:
        (<Job>pool.job).task(index, worker)
        index = claim(worker, &ranges_done)


cdef void serve(void* number) noexcept nogil:
    cdef int worker = <int><size_t>number
    cdef Seat* seat = &pool.seats[worker]
    cdef int64_t seen = 0
    while True:
        while atomic_load(&seat.invitations) == seen:
            wait_for_change(seat, &seat.invitations, seen)
        seen = atomic_load(&seat.invitations)
        # A late helper may find a later job, which may want fewer workers.
        if atomic_add(&pool.gate, INSIDE) & OPEN and worker < pool.workers:
            assist(worker)
        if atomic_add(&pool.gate, -INSIDE) == INSIDE:
            wake(&pool.seats[0])


cdef int seat_workers(int wanted) noexcept nogil:
    """Start helpers until there are `wanted` workers; return how many there are to use."""
    cdef Seat* seat
    while pool.n_seats < wanted:
        seat = &pool.seats[pool.n_seats]
        if seat.alarm == NULL:
            seat.alarm = PyThread_allocate_lock()
            if seat.alarm == NULL:
                break
            PyThread_acquire_lock(seat.alarm, WAIT_LOCK)
        if pool.n_seats and (
            PyThread_start_new_thread(serve, <void*><size_t>pool.n_seats) == <unsigned long>-1
        ):
            break
        pool.n_seats += 1
    return max(1, min(wanted, pool.n_seats))


cdef void open_job(void* job, Py_ssize_t n_tasks, int workers, bint patient) noexcept nogil:
    cdef int worker
    pool.job = job
    pool.workers = workers
    atomic_swap(&pool.patient, patient)
    for worker in range(workers):
        pool.seats[worker].next_task = n_tasks * worker // workers
        pool.seats[worker].end_task = n_tasks * (worker + 1) // workers
    atomic_add(&pool.gate, OPEN)
    for worker in range(1, workers):
        atomic_add(&pool.seats[worker].invitations, 1)
        wake(&pool.seats[worker])


cdef void close_job(Team team) noexcept nogil:
    """Drop any tasks that are left, wait for those in progress, and free the pool."""
    cdef int worker
    for worker in range(pool.workers if atomic_load(&team.stopped) else 0):
        atomic_swap(&pool.seats[worker].next_task, pool.seats[worker].end_task)
    cdef int64_t inside = atomic_add(&pool.gate, -OPEN) - OPEN
    while inside:
        wait_for_change(&pool.seats[0], &pool.gate, inside)
        team.pulse(0)
        inside = atomic_load(&pool.gate)
    atomic_swap(&pool.taken, 0)


cdef class Job:
    """Independent tasks. Only a job that is run without threads may raise."""

    cdef int task(self, Py_ssize_t index, int worker) except -1 nogil:
        return 0


cdef class Team:
    """The workers of one call, and its link to Python while the GIL is released.

    Twenty times a second the calling thread lets Ctrl-C through and reports the number of
    steps done to `progress`. A long task calls `pulse` for that, and ends if told to.
    """

    def __init__(self, int workers, int cores, progress=None):
        self.workers = self.most = max(1, min(workers, <int>CAPACITY))
        self.crowded = workers > cores
        self.progress = progress
        self.next_poll = rough_seconds() + POLL_SECONDS

    def detach(self):
        """Never stop for Python."""
        self.next_poll = INFINITY

    def count(self, int64_t n_steps):
        """Add steps that were done elsewhere."""
        self.steps_done += n_steps
        self.poll()

    def use(self, int workers):
        """Set how many threads to use, which is never more than there were at first."""
        self.workers = max(1, min(workers, self.most))

    cdef int run(self, Job job, Py_ssize_t n_tasks, bint threads) except -1 nogil:
        cdef Py_ssize_t index
        cdef int workers = <int>min(<Py_ssize_t>self.workers, n_tasks)
        if threads and workers > 1 and not atomic_swap(&pool.taken, 1):
            return self.share(job, n_tasks, seat_workers(workers))
        for index in range(n_tasks):
            job.task(index, 0)
            self.poll()
        return 0

    cdef int share(self, Job job, Py_ssize_t n_tasks, int workers) except -1 nogil:
        open_job(<void*>job, n_tasks, workers, not self.crowded)
        cdef int ranges_done = 0
        cdef Py_ssize_t index = claim(0, &ranges_done)
        while index >= 0:
            job.task(index, 0)
            index = -1 if self.pulse(0) else claim(0, &ranges_done)
        close_job(self)
        return self.poll()

    cdef int poll(self) except -1 nogil:
        """Raise whatever has interrupted the team. This is for the calling thread alone."""
        return self.raise_interruption() if self.pulse(0) and self.interruption is not None else 0

    # Not a block of `poll`: Cython takes the GIL on every exit from a function that has one.
    cdef int raise_interruption(self) except -1 with gil:
        interruption, self.interruption, self.stopped = self.interruption, None, 0
        raise interruption

    cdef bint pulse(self, int worker) noexcept nogil:
        """Whether to stop."""
        if worker == 0 and rough_seconds() > self.next_poll:
            self.attend()
        return atomic_load(&self.stopped) != 0

    cdef void stop(self) noexcept nogil:
        atomic_swap(&self.stopped, 1)

    cdef void attend(self) noexcept with gil:
        try:
            PyErr_CheckSignals()
            if self.progress is not None and self.interruption is None:
                self.progress(atomic_load(&self.steps_done))
        except BaseException as error:
            self.interruption = error
            self.stop()
        self.next_poll = rough_seconds() + POLL_SECONDS
