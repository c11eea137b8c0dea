"""Exact inference on a junction tree with one clique for each variable.

A clique's table is indexed (state of its variable, row), where a row is a joint state of the
variables that are eliminated later. `collect` works in logarithms, so nothing underflows, and
leaves in each table the posterior of its variable given the row. From there on all numbers are
probabilities: `trace_back` draws from the tables, and `distribute` multiplies them out.
"""

import numpy as np

from libc.math cimport INFINITY, NAN
from libc.string cimport memset

from fermiac._core.kernels.dispatch cimport apply_in_place, block_kernels
from fermiac._core.kernels.interface cimport BLOCK, padded
from fermiac._core.weights cimport largest_of, sum_of


cdef void spread(
    Py_ssize_t* out, const Py_ssize_t* sizes, const Py_ssize_t* strides, Py_ssize_t n_axes
) noexcept nogil:
    """The offset of each entry of an array with these sizes and strides, in C order."""
    cdef Py_ssize_t axis, state, i, count = 1
    out[0] = 0
    for axis in range(n_axes - 1, -1, -1):
        for state in range(1, sizes[axis]):
            for i in range(count):
                out[state * count + i] = out[i] + state * strides[axis]
        count *= sizes[axis]


cdef void absorb(
    double* table, const Clique* clique, const Operand* operand, const double* values
) noexcept nogil:
    cdef Py_ssize_t outer, i, n_inner = clique.n_inner
    cdef const Py_ssize_t* inner = operand.inner
    cdef const double* part
    for outer in range(clique.n_outer):
        part = values + operand.outer[outer]
        for i in range(n_inner):
            table[i] += part[inner[i]]
        table += n_inner


cdef void project(
    double* sums, const Clique* clique, const Operand* operand, const double* table
) noexcept nogil:
    cdef Py_ssize_t outer, i, n_inner = clique.n_inner
    cdef const Py_ssize_t* inner = operand.inner
    cdef double* part
    for outer in range(clique.n_outer):
        part = sums + operand.outer[outer]
        for i in range(n_inner):
            part[inner[i]] += table[i]
        table += n_inner


cdef void eliminate(double* table, double* message, const Clique* clique) noexcept nogil:
    """Turn logarithms into conditional probabilities, and the logarithms of their rows' sums.

    Kernels overwrite the start of the next table and message, which are not yet filled.
    """
    cdef double[BLOCK] totals
    cdef Py_ssize_t start, state, row, count, n_rows = clique.n_rows
    cdef double* part
    for row in range(n_rows):
        message[row] = -1e300
    for state in range(clique.n_states):
        for row in range(n_rows):
            message[row] = max(table[state * n_rows + row], message[row])
    for state in range(clique.n_states):
        for row in range(n_rows):
            table[state * n_rows + row] -= message[row]
    block_kernels().exponentiate(table, table, 0, padded(clique.n_states * n_rows), NULL)
    for start from 0 <= start < n_rows by BLOCK:
        count = min(<Py_ssize_t>BLOCK, n_rows - start)
        for row in range(padded(count)):
            totals[row] = row >= count
        for state in range(clique.n_states):
            part = table + state * n_rows + start
            for row in range(count):
                totals[row] += part[row]
        # A possible row has a total of at least 1.
        for state in range(clique.n_states):
            part = table + state * n_rows + start
            for row in range(count):
                part[row] /= max(totals[row], 1.0)
        apply_in_place(block_kernels().log, totals, count)
        for row in range(count):
            message[start + row] += totals[row]


cdef class JunctionTree:
    """The product of the `chosen` factors, as a law of the variables that `cliques` eliminate.

    Each clique lists its variable and then the later ones, in order of elimination. Every other
    variable of those factors is read from an assignment. Each of the team's workers has its own
    tables.
    """

    def __init__(self, Factors factors, log_values, chosen, cliques, Team team):
        cdef Arena arena = Arena()
        self.arena = arena
        self.factors, self.team, self.log_values = factors, team, arena.borrow_doubles(log_values)
        self.posterior, self.n_cliques = Factors(factors.sizes, cliques), len(cliques)
        places = {axes[0]: place for place, axes in enumerate(cliques)}
        own, senders, constants = [[] for _ in cliques], [[] for _ in cliques], []
        for factor in chosen:
            homes = [places[each] for each in factors.scopes[factor] if each in places]
            (own[min(homes)] if homes else constants).append(factor)
        self.constants = arena.borrow_integers(np.array(constants, np.intp))
        self.n_constants = len(constants)
        self.cliques = <Clique*>arena.allocate(len(cliques), sizeof(Clique))
        self.operands = <Operand*>arena.allocate(len(chosen) + len(cliques), sizeof(Operand))
        cdef Py_ssize_t index, n_operands = 0, n_rows = 0
        cdef Clique* clique
        for index, axes in enumerate(cliques):
            clique = &self.cliques[index]
            clique.variable, clique.n_states = axes[0], factors.sizes[axes[0]]
            clique.n_rows = self.posterior.strides[self.posterior.starts[index]]
            clique.table, clique.message = self.posterior.first_entries[index], n_rows
            n_rows += clique.n_rows
            clique.first, clique.middle = n_operands, n_operands + len(own[index])
            for source in own[index] + senders[index]:
                is_factor = n_operands < clique.middle
                scope = factors.scopes[source] if is_factor else cliques[source][1:]
                self.operands[n_operands].source = source
                self.connect(&self.operands[n_operands], clique, axes, scope)
                n_operands += 1
            clique.end = n_operands
            if len(axes) > 1:
                senders[places[axes[1]]].append(index)
        self.n_entries = self.posterior.first_entries[self.n_cliques]
        self.room = padded(self.n_entries + n_rows + 64)
        self.memory = np.zeros(team.workers * self.room)
        self.workspaces = arena.borrow_doubles(self.memory)

    cdef int connect(self, Operand* operand, Clique* clique, tuple axes, tuple scope) except -1:
        """Index an operand by two lists of offsets, each near the root of the clique's size."""
        cdef Py_ssize_t[64] sizes, strides
        cdef Py_ssize_t axis, split, stride = 1, size = clique.n_states * clique.n_rows
        steps = {}
        for variable in reversed(scope):
            steps[variable] = stride
            stride *= self.factors.n_states[<Py_ssize_t>variable]
        for axis, variable in enumerate(axes):
            sizes[axis], strides[axis] = self.factors.sizes[variable], steps.get(variable, 0)
        split, clique.n_inner = len(axes), 1
        while split and (clique.n_inner < 32 or clique.n_inner * clique.n_inner < size):
            split -= 1
            clique.n_inner *= sizes[split]
        clique.n_outer = size // clique.n_inner
        operand.outer = self.arena.integers(clique.n_outer + clique.n_inner)
        operand.inner = operand.outer + clique.n_outer
        spread(operand.outer, sizes, strides, split)
        spread(operand.inner, sizes + split, strides + split, len(axes) - split)
        return 0

    @property
    def values(self):
        """The first worker's tables, as the values of `posterior`."""
        return self.memory[:self.n_entries]

    cdef double collect(self, State* assignment, int worker) noexcept nogil:
        """Return the log of the factors' sum over the tree's variables; NaN if told to stop.

        Those variables are set to 0 in the assignment. After -inf the tables mean nothing.
        """
        cdef Py_ssize_t index, k, row
        cdef const Clique* clique
        cdef const Operand* operand
        cdef const double* values
        cdef double* table
        cdef double* message
        cdef double top, log_total = 0
        for index in range(self.n_cliques):
            assignment[self.cliques[index].variable] = 0
        for k in range(self.n_constants):
            log_total += self.log_values[self.factors.entry(self.constants[k], assignment)]
        for index in range(self.n_cliques):
            clique = &self.cliques[index]
            table = self.tables(worker) + clique.table
            message = self.messages(worker) + clique.message
            memset(table, 0, 8 * clique.n_states * clique.n_rows)
            for k in range(clique.first, clique.end):
                operand = &self.operands[k]
                if k < clique.middle:
                    values = self.log_values + self.factors.entry(operand.source, assignment)
                else:
                    values = self.messages(worker) + self.cliques[operand.source].message
                absorb(table, clique, operand, values)
                if clique.n_outer > 8 and self.team.pulse(worker):
                    return NAN
            eliminate(table, message, clique)
            top = largest_of(message, clique.n_rows, -INFINITY)
            log_total += top
            if log_total == -INFINITY:
                break
            for row in range(clique.n_rows):
                message[row] -= top
        return log_total

    cdef void trace_back(
        self, State* assignment, const double* uniforms, int worker
    ) noexcept nogil:
        """Draw the tree's variables, with a uniform for each."""
        cdef Py_ssize_t index, state
        cdef const Clique* clique
        cdef const double* column
        cdef double rest
        for index in range(self.n_cliques - 1, -1, -1):
            clique, rest = &self.cliques[index], uniforms[index]
            assignment[clique.variable] = 0
            column = self.tables(worker) + self.posterior.entry(index, assignment)
            for state in range(clique.n_states):
                if column[state * clique.n_rows] > 0:
                    assignment[clique.variable] = state
                    rest -= column[state * clique.n_rows]
                    if rest < 0:
                        break

    cdef void distribute(self, double* out, const Py_ssize_t* cells, int worker) noexcept nogil:
        """Write the marginal of each variable v from out[cells[v]], unless that is negative.

        The tables become joint probabilities, and the messages those of the rows.
        """
        cdef Py_ssize_t index, state, row, k, n_rows
        cdef const Clique* clique
        cdef const Clique* sender
        cdef double* table
        cdef double* rows
        for index in range(self.n_cliques - 1, -1, -1):
            clique = &self.cliques[index]
            n_rows, table = clique.n_rows, self.tables(worker) + clique.table
            rows = self.messages(worker) + clique.message
            for state in range(clique.n_states):
                for row in range(n_rows if n_rows > 1 else 0):
                    table[state * n_rows + row] *= rows[row]
                if cells[clique.variable] >= 0:
                    out[cells[clique.variable] + state] = sum_of(table + state * n_rows, n_rows)
            for k in range(clique.middle, clique.end):
                sender = &self.cliques[self.operands[k].source]
                rows = self.messages(worker) + sender.message
                memset(rows, 0, 8 * sender.n_rows)
                project(rows, clique, &self.operands[k], table)
                if clique.n_outer > 8 and self.team.pulse(worker):
                    return
