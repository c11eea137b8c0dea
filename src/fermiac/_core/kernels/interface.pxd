# What the kernels of every instruction set have in common.

from libc.stdint cimport int64_t, uint64_t


cdef enum:
    # Kernels read and write whole multiples of this many lanes.
    PAD = 16
    # Particles in a block: a row of them is 4 kB, so a short tape stays in the L1 cache.
    BLOCK = 512
    # The vectors that a fused run holds in registers: enough to hide an operation's latency.
    STRIP_VECTORS = 8
    # A table of more than 2^17 words outgrows the second-level cache.
    CACHED_BITS = 17
    # The largest Kalman filter that has kernels.
    MOST_STATES = 10


cdef struct Stream:
    # The four words of up to eight interleaved xoshiro256++ generators.
    uint64_t state[4][8]


cdef struct Call:
    # out[i] = f(args[0][i], ...) for i < count. Where bit k of `scalars` is set, args[k][0]
    # serves every i. `out` may be one of the arguments that is not a scalar.
    double* out
    const double* args[3]
    Py_ssize_t count
    int scalars
    Stream* stream
    # For the kernels of linear.pxi, the length of the last operand.
    Py_ssize_t inner


cdef struct Sheet:
    double* start
    Py_ssize_t rows
    Py_ssize_t stride
    bint varying


cdef struct Sheets:
    # A call of a kernel that needs all the rows of its operands at once.
    Sheet out
    Sheet args[3]
    Py_ssize_t count


cdef struct Source:
    # `moves` has all its bits set if there are values for every lane, and none for one strip.
    double* start
    Py_ssize_t moves


cdef struct Link:
    # One instruction of a fused run, and its operands other than the strip. It may begin by loading
    # the strip and end by storing it; a NULL start says that it does not.
    int action
    int scalars
    Source loaded
    Source args[2]
    Source out


cdef struct Sums:
    double first
    double second


cdef struct Tally:
    # The mean of `count` values, and the sums of ((value - mean) / scale)^k for k = 2, 3, 4.
    double count
    double mean
    double scale
    double sums[3]


cdef struct Quintic:
    # One cache line: a polynomial, lowest power first, in (point - start) * inverse_share.
    uint64_t start
    double inverse_share
    double coefficients[6]


cdef struct Upcoming:
    # Rows that will soon be needed, for a kernel to fetch into the cache while it computes.
    const void* rows[12]
    int count


cdef struct Stretch:
    # Up to BLOCK rows of a hidden Markov model, indexed (row, state). Their `likelihoods` are in
    # units of exp(offsets), and so are their `totals`, the likelihoods of whole rows.
    Py_ssize_t n_states, transition_stride
    const double* transitions
    double* likelihoods
    double* offsets
    double* totals
    double* filtered
    # For the next row, and two such vectors to work in.
    double* predicted
    double* joint
    double* following
    double least


ctypedef void (*Kernel)(const Call* call) noexcept nogil
ctypedef void (*SheetKernel)(const Sheets* call) noexcept nogil


cdef struct BlockKernels:
    Py_ssize_t strip_lanes
    void (*run_links)(const Link* links, Py_ssize_t n_links, Py_ssize_t count) noexcept nogil
    void (*seed)(Stream* stream, uint64_t first, uint64_t second) noexcept nogil
    Kernel raw_bits
    Kernel uniform
    Kernel normal
    Kernel log
    Kernel exp
    Kernel sum
    Kernel dots
    Kernel combine
    double (*add_and_max)(
        double* out, const double* previous, double offset, const double* increments,
        Py_ssize_t count,
    ) noexcept nogil
    Sums (*exponentiate)(
        double* weights, const double* log_weights, double shift, Py_ssize_t count,
        const Upcoming* upcoming,
    ) noexcept nogil
    Sums (*moments)(
        const double* weights, const double* values, double centre, Py_ssize_t count
    ) noexcept nogil
    Tally (*tally)(double* values, Py_ssize_t count) noexcept nogil
    Py_ssize_t (*find_below)(
        Py_ssize_t* positions, const double* a, const double* b, Py_ssize_t count
    ) noexcept nogil
    void (*pick_aliases)(
        uint64_t* words, const uint64_t* columns, int n_bits, Py_ssize_t count
    ) noexcept nogil
    void (*quintics)(
        uint64_t* words, const uint64_t* owners, const Quintic* pieces, Py_ssize_t count,
        double low, double high,
    ) noexcept nogil
    void (*fill_from_grid)(
        Py_ssize_t* ancestors, Py_ssize_t end, const double* weights, Py_ssize_t particle,
        Py_ssize_t last, int64_t position, double factor, int fraction_bits,
    ) noexcept nogil
    void (*shift_rows)(const Stretch* rows, const double* given, Py_ssize_t n_rows) noexcept nogil
    Py_ssize_t (*plain_steps)(const Stretch* rows, Py_ssize_t first, Py_ssize_t end) noexcept nogil
    void (*look_up)(
        double* out, const double* index, const double* table, Py_ssize_t size, Py_ssize_t count
    ) noexcept nogil


cdef inline Py_ssize_t padded(Py_ssize_t count) noexcept nogil:
    return (count + PAD - 1) & -<Py_ssize_t>PAD
