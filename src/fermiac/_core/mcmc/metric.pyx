"""A square root L of the target's covariance, learnt over windows of the burn-in.

Each window estimates the covariance of L^-1 x, shrinks its correlations towards zero, and
multiplies L by its Cholesky factor. So no unit or earlier mistake is built in, and a narrow ridge
is found a constant factor at a time.

While a chain is still climbing towards the mass, its covariance is only the direction of travel.
That is blended in a little at a time, over windows that stay short, as in an evolution strategy.
"""

from libc.math cimport INFINITY, sqrt
from libc.string cimport memcpy, memset

from fermiac._core.kernels.dispatch cimport block_kernels
from fermiac._core.kernels.interface cimport Call, Kernel


cdef inline void multiply(
    Kernel kernel, const double* matrix, const double* vector, double* out, Py_ssize_t size
) noexcept nogil:
    cdef Call call
    call.out, call.count, call.inner = out, size, size
    call.args[0], call.args[1] = matrix, vector
    kernel(&call)


cdef class Metric:
    """`axes` is the diagonal of L or, if it is a matrix, the transpose of L.

    Windows run from step `start` to `stop`, the first `length` long and each `growth` times the
    last. Independence has the weight of `caution` steps. A rise by `steepest` makes one a climb.
    """

    def __init__(
        self, Chain chain, axes, Py_ssize_t start, Py_ssize_t stop, double length, double growth,
        double caution, double steepest=INFINITY,
    ):
        self.chain, self.size, self.dense = chain, len(axes), axes.ndim == 2
        self.stop, self.growth = stop if start + length <= stop else 0, growth
        self.caution, self.steepest = caution, steepest
        self.axes = chain.keep("axes", axes.size)
        self.array = chain.arrays["axes"][-1].reshape(axes.shape)
        self.array[...] = axes
        self.window = <Window*>chain.keep("window", sizeof(Window) // 8)
        self.window.start, self.window.length = start, length
        self.origin, self.mean = chain.keep("origin", self.size), chain.keep("mean", self.size)
        self.scatter = chain.keep("scatter", axes.size if self.stop else 0)
        self.gap = chain.arena.doubles(self.size)

    def covariance(self):
        """L times its transpose, or the diagonal of that."""
        return self.array.T @ self.array if self.dense else self.array**2

    cdef void spread(self, const double* white, double* out) noexcept nogil:
        """L times a vector."""
        cdef Py_ssize_t i
        if self.dense:
            multiply(block_kernels().combine, self.axes, white, out, self.size)
        for i in range(0 if self.dense else self.size):
            out[i] = self.axes[i] * white[i]

    cdef void project(self, const double* gradient, double* out) noexcept nogil:
        """The transpose of L times a vector."""
        if self.dense:
            multiply(block_kernels().dots, self.axes, gradient, out, self.size)
        else:
            self.spread(gradient, out)

    cdef Lesson learn(
        self, const double* position, double value, double beta, Py_ssize_t age
    ) noexcept nogil:
        """Take the position after `age` steps, and the log-density that `beta` tempers."""
        cdef Window* window = self.window
        if not window.start < age <= self.stop:
            return NOTHING
        if not window.count:
            window.first_value = value
        self.add(position)
        # The last window is stretched to the end.
        if age < self.stop and (
            window.count < window.length or age + window.length * self.growth > self.stop
        ):
            return NOTHING
        cdef bint climbing = beta * (value - window.first_value) > self.steepest
        if self.estimate(climbing):
            self.refresh()
        window.start, window.count = age, 0
        window.length *= 1 if climbing else self.growth
        memset(self.mean, 0, self.size * sizeof(double))
        memset(self.scatter, 0, self.size * (self.size if self.dense else 1) * sizeof(double))
        return TURNED if climbing else REPLACED

    cdef void add(self, const double* position) noexcept nogil:
        """Welford's update."""
        cdef Py_ssize_t i, j, size = self.size
        cdef double* gap = self.gap
        cdef double entry
        if not self.window.count:
            memcpy(self.origin, position, size * sizeof(double))
        self.window.count += 1
        cdef double share = 1.0 / self.window.count
        for i in range(size):
            gap[i] = position[i] - self.origin[i]
        for j in range(size):
            entry = gap[j] / self.axes[j * size + j if self.dense else j]
            for i in range(j + 1, size if self.dense else 0):
                gap[i] -= self.axes[j * size + i] * entry
            gap[j] = entry - self.mean[j]
            self.mean[j] += share * gap[j]
            entry = (1 - share) * gap[j]
            if not self.dense:
                self.scatter[j] += entry * gap[j]
            for i in range(j + 1 if self.dense else 0):
                self.scatter[j * size + i] += entry * gap[i]

    cdef bint estimate(self, bint climbing) noexcept nogil:
        """Turn the scatter into a covariance, unless it has overflowed."""
        cdef Py_ssize_t i, j, size = self.size, pitch = size + 1 if self.dense else 1
        cdef double* cov = self.scatter
        cdef double trace = 0, count = self.window.count - 1
        for i in range(size):
            trace += cov[i * pitch]
        if not trace < INFINITY or (climbing and trace == 0):
            return False
        cdef double factor = 0.3 * size / trace if climbing else 1 / (count + self.caution)
        for i in range(size):
            for j in range(i if self.dense else 0):
                cov[i * size + j] *= factor
            if climbing:
                cov[i * pitch] = 0.7 + factor * cov[i * pitch]
            else:
                # An entry that never moved wants smaller steps.
                cov[i * pitch] = cov[i * pitch] / count if cov[i * pitch] > 0 else 0.01
        return True

    cdef void refresh(self) noexcept nogil:
        cdef Py_ssize_t i, j, k, size = self.size, pitch = size + 1 if self.dense else 1
        cdef double* root = self.scatter
        cdef double rest
        for i in range(0 if self.dense else size):
            self.axes[i] *= sqrt(root[i])
        for i in range(size if self.dense else 0):
            for j in range(i + 1):
                rest = root[i * size + j]
                for k in range(j):
                    rest -= root[i * size + k] * root[j * size + k]
                root[i * size + j] = sqrt(rest) if i == j else rest / root[j * size + j]
            self.chain.pulse()
            if self.chain.halted or not root[i * pitch] > 0:
                return
        for j in range(size if self.dense and not self.chain.halted else 0):
            for i in range(j, size):
                self.axes[j * size + i] *= root[j * pitch]
            for k in range(j + 1, size):
                for i in range(k, size):
                    self.axes[j * size + i] += root[k * size + j] * self.axes[k * size + i]
            self.chain.pulse()
