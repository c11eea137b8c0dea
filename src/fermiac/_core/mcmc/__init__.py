"""Markov chains: one runner, and a module for each kernel.

A ``chain`` owns the random numbers and all the memory that must outlast a step, so copying its
arrays into a new one continues it to the same bits. A ``formula`` is a tape of one point, and a
``density`` is a formula seen from the unconstrained scale. A ``walker`` is a kernel that moves one
point under one density, along the axes that its ``metric`` learns. ``gibbs``, ``tempering``,
``jumps`` and ``annealing`` are kernels made of walkers.

Nothing here raises. A failure, a Python exception or Ctrl-C *halts* the chain, after which every
density is zero, so that each kernel falls out of its loops by itself.
"""
