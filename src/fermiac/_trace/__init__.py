"""From a Python function to an optimised tape.

``tracer`` calls the function on ``traced`` values, whose NumPy protocols (``ufuncs``,
``functions``, ``indexing``, ``linalg``) record a ``graph`` of flat vectors. It checks that
graph against plain calls by ``evaluate``. ``optimize`` and ``tabulate`` simplify it, and ``lower``
turns it into a ``tape`` for the compiled machine, with its light instructions in ``runs``. The
graph of a single point, for a Markov chain, can also be extended by its ``gradient``.

What resists tracing is retried with ``stand_ins`` for the arrays that the code can ``reach``,
with ``forks`` over an integer index, and with a concrete step. The last resort is a tape of
one instruction that calls the function point by point, so the cores never see a slow path.
"""

# These register NumPy's operations on traced values.
from fermiac._trace import functions, indexing, linalg, ufuncs  # noqa: F401
