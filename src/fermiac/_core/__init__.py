"""The compiled cores: one algorithm a module.

Every loop over draws, particles or time lives here and runs without the GIL.
Python code validates arguments and allocates results; the cores trust it.

From the bottom up:

``memory``
    Aligned buffers and raw pointers into NumPy arrays.
``kernels``
    Vector loops, compiled once for each instruction set; one set is chosen at import.
``streams``
    Random streams addressed by (key, purpose, step, block), never by thread.
``pool``
    Worker threads, Ctrl-C and progress.
``machine``, ``fused``, ``schedule``, ``sweep``
    The interpreter of tapes, its runs of light instructions, the choice of a tape for each time
    step, and a pass over stored points.
``native``
    Calls of compiled functions, and the handles of the C interface.
``weights``
    Particle weights kept block by block, so that sums have a fixed order.
``table``
    The base of the samplers that turn one random word into one draw, which a tape can use too:
    ``alias``, ``cumulative`` and ``inverse_cdf``, whose pieces come from ``quantile_fit``.
``proposals``
    The loop that draws a block and scores it, under ``rejection``, ``importance`` and
    ``expectation``.
``forward_filter``
    The one step loop. A ``plan`` says how particles move, ``lookahead`` and ``rejuvenation`` are
    its optional phases, and each ``follower`` (``genealogy``, ``fixed_lag``, ``additive``) keeps
    something of its own up to date from the ``passage`` between two clouds.
``backward_kernel``, ``pairs``
    The transition's density between clouds, for chosen pairs or for all, under the smoothers.
``mcmc``
    Markov kernels, each stepping one ``chain`` on tapes of one point, and the runner of them all.
``graphical``
    Hidden Markov models, weighted paths and discrete networks, which need no tapes.

Each of the other modules is one algorithm on those.

A *block* is a run of particles that one thread handles with one random stream. Block
boundaries depend on the problem alone and blocks are combined in order, which is why
the number of threads never changes a result. States are stored one row per coordinate
and one *lane* (column) per particle, with rows padded to a multiple of ``PAD`` lanes so
that no kernel needs a remainder loop.
"""
