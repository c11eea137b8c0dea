"""Linear algebra on traced values, as sequences of elementwise instructions."""

from typing import Any

import numpy as np

from fermiac._trace.functions import handles
from fermiac._trace.recorder import Recorder
from fermiac._trace.traced import Traced, lift, widest

# A constant matrix up to this size is unrolled, so that its zeros and ones cost nothing.
_UNROLLED_ENTRIES = 256
# A variance that conditioning has cut to this fraction of itself counts as zero.
SINGULAR_PIVOT = 1e-12


def _unrolled(matrix: Any, columns: Any) -> Any:
    """A constant matrix times a traced one."""
    rows = []
    for coefficients in matrix:
        terms = [columns[k] * c for k, c in enumerate(coefficients) if c != 0]
        rows.append(sum(terms[1:], terms[0]) if terms else np.zeros(columns.shape[1], matrix.dtype))
    return lift(columns.recorder, rows)


def _is_sparse_constant(matrix: Traced) -> bool:
    node = matrix.node
    return (
        matrix.ndim == 2
        and node.op == "constant"
        and node.size <= _UNROLLED_ENTRIES
        and not node.detail.all()
    )


def _operand(recorder: Recorder, x: Any) -> Any:
    """A matrix of data is not copied until its layout is known."""
    return x if type(x) is np.ndarray and x.dtype == float and x.ndim == 2 else lift(recorder, x)


def _whole_product(recorder: Recorder, a: Any, b: Any) -> Traced:
    """The product of two matrices, as an instruction for each of the fewer rows or columns."""
    if len(a) < b.shape[1]:
        return _whole_product(recorder, b.T, a.T).T
    # The kernels want long rows.
    op = "combine" if len(a) >= len(b) else "dots"
    matrix, graph = lift(recorder, a.T if op == "combine" else a), recorder.graph
    columns = [lift(recorder, column) for column in b.T]
    nodes = [graph.linear(op, len(a), matrix.node, column.node) for column in columns]
    kind = widest("i", matrix.kind, columns[0].kind)
    return matrix.like(graph.concatenate(nodes), (len(nodes), len(a)), kind).T


@handles(np.matmul)
def _matmul(recorder: Recorder, x1: Any, x2: Any) -> Any:
    a, b = _operand(recorder, x1), _operand(recorder, x2)
    if not (a.ndim and b.ndim and a.shape[-1] == b.shape[-min(2, b.ndim)]):
        raise ValueError(f"matmul: shapes {a.shape} and {b.shape} do not fit")
    shape = np.broadcast_shapes(a.shape[:-2], b.shape[:-2]) + a.shape[-2:-1]
    shape += b.shape[-1:] * (b.ndim > 1)
    if a.dtype == b.dtype == bool:
        return _matmul(recorder, a.astype(int), b) != 0
    a, b = a[None] if a.ndim == 1 else a, b[:, None] if b.ndim == 1 else b
    if recorder.graph.alone and a.ndim == b.ndim == 2 and a.size and b.size:
        return _whole_product(recorder, a, b).reshape(shape).copy()
    return _product_by_entries(lift(recorder, a), lift(recorder, b), shape)


def _product_by_entries(a: Any, b: Any, shape: tuple[int, ...]) -> Any:
    inner = a.shape[-1]
    if _is_sparse_constant(a) and b.ndim == 2:
        result = _unrolled(a.concrete(), b)
    elif _is_sparse_constant(b) and a.ndim == 2:
        result = _unrolled(b.concrete().T, a.T).T
    elif 0 < inner <= max(4, np.prod(shape)):
        result = a[..., :1] * b[..., :1, :]
        for k in range(1, inner):
            result = a[..., k : k + 1] * b[..., k : k + 1, :] + result
    else:
        result = np.sum(a[..., None] * b[..., None, :, :], -2)
    return result.like(result.node, shape, "f" if "f" in (a.kind, b.kind) else "i")


@handles(np.dot)
def _dot(recorder: Recorder, a: Any, b: Any) -> Any:
    a, b = _operand(recorder, a), _operand(recorder, b)
    if b.ndim > 2:
        return np.tensordot(a, b, (-1, -2))
    return a @ b if a.ndim and b.ndim else a * b


@handles(np.inner)
def _inner(recorder: Recorder, a: Any, b: Any) -> Any:
    b = lift(recorder, b)
    return _dot(recorder, a, np.swapaxes(b, -1, -2) if b.ndim > 1 and np.ndim(a) else b)


@handles(np.vdot)
def _vdot(recorder: Recorder, a: Any, b: Any) -> Any:
    return lift(recorder, a).flatten() @ lift(recorder, b).flatten()


@handles(np.vecdot)
def _vecdot(recorder: Recorder, a: Any, b: Any) -> Any:
    return np.sum(lift(recorder, a) * b, -1)


@handles(np.outer)
def _outer(recorder: Recorder, a: Any, b: Any) -> Any:
    return lift(recorder, a).flatten()[:, None] * lift(recorder, b).flatten()


@handles(np.linalg.norm)
def _norm(
    recorder: Recorder, x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False
) -> Any:
    x = x.astype(float)
    if ord in (None, "fro") or (ord == 2 and (x.ndim == 1 or isinstance(axis, int))):
        return np.sqrt(np.sum(x * x, axis, keepdims=keepdims))
    if x.ndim != 1 and not isinstance(axis, int):
        return np.linalg.norm(x.concrete("this matrix norm is not traced"), ord, axis, keepdims)
    if ord in (np.inf, -np.inf):
        return (np.max if ord > 0 else np.min)(abs(x), axis, keepdims=keepdims)
    if ord == 0:
        return np.sum(x != 0, axis, keepdims=keepdims).astype(float)
    return np.sum(abs(x) ** ord, axis, keepdims=keepdims) ** (1 / ord)


def _square(recorder: Recorder, a: Any) -> Any:
    matrix = lift(recorder, a).astype(float)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        recorder.escape("only one square matrix at a time is traced")
    return matrix


def semidefinite_cholesky(matrix: Any) -> tuple[Any, Any]:
    """A lower factor of a traced or plain matrix, and whether it is not semidefinite.

    A pivot that rounding cannot tell from zero gives a column of zeros.
    """
    size = matrix.shape[-1]
    scales = abs(np.diagonal(matrix, 0, -2, -1))
    slack = np.sqrt(scales) * (10 * SINGULAR_PIVOT) ** 0.25
    rest, columns, flaws = matrix, [], []
    for k in range(size):
        pivot, scale = rest[..., :1, 0], scales[..., k : k + 1]
        usable = pivot > SINGULAR_PIVOT * scale
        column = np.where(usable, rest[..., 0] / np.sqrt(pivot), 0.0)
        negligible = abs(rest[..., 0]) <= slack[..., k : k + 1] * slack[..., k:]
        flaws.append(np.any(~(usable | negligible), -1))
        columns.append(np.concatenate([np.zeros((*matrix.shape[:-2], k)), column], -1))
        rest = rest[..., 1:, 1:] - column[..., 1:, None] * column[..., None, 1:]
    return np.stack(columns, -1), np.any(np.stack(flaws), 0)


def solve_lower(factor: Any, vector: Any) -> Any:
    """Forward substitution, for traced or plain values with any leading axes."""
    solution = []
    for k in range(factor.shape[-1]):
        solution.append(vector[..., :1] * (1.0 / factor[..., k, k : k + 1]))
        vector = vector[..., 1:] - factor[..., k + 1 :, k] * solution[-1]
    return np.concatenate(solution, -1)


@handles(np.linalg.cholesky)
def _cholesky(recorder: Recorder, a: Any) -> Any:
    factor, _ = semidefinite_cholesky(_square(recorder, a))
    recorder.forbid(lift(recorder, ~(np.diagonal(factor) > 0)).node)
    return factor


def _eliminate(recorder: Recorder, matrix: Any, right: Any) -> tuple[Any, Any]:
    """Gauss-Jordan elimination with partial pivoting: the solution, and the pivots.

    Their product is the determinant.
    """
    rows = list(np.concatenate([matrix, right], 1))
    pivots = []
    for k in range(len(rows)):
        sign: Any = 1.0
        for i in range(k + 1, len(rows)):
            swap = abs(rows[i][0]) > abs(rows[k][0])
            rows[k], rows[i] = np.where(swap, rows[i], rows[k]), np.where(swap, rows[k], rows[i])
            sign = np.where(swap, -sign, sign)
        pivot = rows[k][0]
        pivots.append(sign * pivot)
        unit = rows[k][1:] / np.where(pivot == 0, 1.0, pivot)
        rows = [unit if i == k else row[1:] - row[0] * unit for i, row in enumerate(rows)]
    return lift(recorder, rows), lift(recorder, pivots)


@handles(np.linalg.solve)
def _solve(recorder: Recorder, a: Any, b: Any) -> Any:
    a, b = _square(recorder, a), lift(recorder, b)
    if b.ndim not in (1, 2) or len(b) != len(a):
        recorder.escape("only one system of equations at a time is traced")
    solution, pivots = _eliminate(recorder, a, b.reshape(len(a), -1))
    recorder.forbid((pivots == 0).node)
    return solution.reshape(b.shape)


@handles(np.linalg.inv)
def _inv(recorder: Recorder, a: Any) -> Any:
    return _solve(recorder, a, np.eye(len(a)))


def _pivots(recorder: Recorder, a: Any) -> Any:
    return _eliminate(recorder, _square(recorder, a), np.zeros((len(a), 0)))[1]


@handles(np.linalg.det)
def _det(recorder: Recorder, a: Any) -> Any:
    return np.prod(_pivots(recorder, a))


@handles(np.linalg.slogdet)
def _slogdet(recorder: Recorder, a: Any) -> Any:
    pivots, result_type = _pivots(recorder, a), type(np.linalg.slogdet(np.eye(1)))
    return result_type(np.prod(np.sign(pivots)), np.sum(np.log(abs(pivots))))
