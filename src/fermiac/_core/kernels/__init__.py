"""Vector kernels: one source (the ``.pxi`` files), compiled for each instruction set."""

# This comes before any set of kernels, to keep out those that the processor cannot run.
from fermiac._core.kernels import dispatch as dispatch
