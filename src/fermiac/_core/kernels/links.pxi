# Runs of light instructions, which would spend most of their time storing and loading if each had
# a loop of its own. A run goes over one strip of lanes at a time. Each *link* applies one
# instruction to the strip that is held in registers, and only what is needed later is stored.

cdef enum:
    COPY
    ABSOLUTE
    SQRT
    RINT
    FLOOR
    TRUNC
    ADD
    SUBTRACT
    SUBTRACT_FROM
    MULTIPLY
    DIVIDE
    DIVIDE_INTO
    MAXIMUM
    MAXIMUM_SECOND
    MINIMUM
    LESS
    GREATER
    LESS_EQUAL
    GREATER_EQUAL
    EQUAL
    NOT_EQUAL
    WHERE
    WHERE_TRUE
    WHERE_FALSE
    OUTSIDE
    MULTIPLY_ADD
    ADD_PRODUCT
    SUBTRACT_MULTIPLY
    SUBTRACT_FROM_MULTIPLY
    SQUARE_MULTIPLY_ADD
    ADD_SQUARE

# For each instruction, the action when the strip is each of its operands in turn.
LINKS = {
    "copy": (COPY,),
    "absolute": (ABSOLUTE,),
    "sqrt": (SQRT,),
    "rint": (RINT,),
    "floor": (FLOOR,),
    "trunc": (TRUNC,),
    "add": (ADD, ADD),
    "subtract": (SUBTRACT, SUBTRACT_FROM),
    "multiply": (MULTIPLY, MULTIPLY),
    "divide": (DIVIDE, DIVIDE_INTO),
    "maximum": (MAXIMUM, MAXIMUM_SECOND),
    "minimum": (MINIMUM, None),
    "less": (LESS, GREATER),
    "less_equal": (LESS_EQUAL, GREATER_EQUAL),
    "equal": (EQUAL, EQUAL),
    "not_equal": (NOT_EQUAL, NOT_EQUAL),
    "where": (WHERE, WHERE_TRUE, WHERE_FALSE),
    "outside": (OUTSIDE, None, None),
    "multiply_add": (MULTIPLY_ADD, MULTIPLY_ADD, ADD_PRODUCT),
    "subtract_multiply": (SUBTRACT_MULTIPLY, SUBTRACT_FROM_MULTIPLY, None),
    "square_multiply_add": (SQUARE_MULTIPLY_ADD, None, ADD_SQUARE),
}


cdef struct Strip:
    vec held[STRIP_VECTORS]
    int n_vectors
    const Link* link
    # In bytes, from the first lane.
    Py_ssize_t offset


cdef inline double* locate(const Strip* strip, const Source* source, bint is_scalar) noexcept nogil:
    # Volatile, or a compiler hoists the loads of two branches and runs out of registers.
    cdef char* start = <char*>(<volatile size_t*>&source.start)[0]
    return <double*>(start if is_scalar else start + (strip.offset & source.moves))


cdef inline void link1(Unary f, Strip* strip) noexcept nogil:
    cdef int j
    for j in range(strip.n_vectors):
        strip.held[j] = f(strip.held[j])


cdef inline void apply2(Binary f, Strip* strip, int held, bint is_scalar) noexcept nogil:
    cdef const double* other = locate(strip, &strip.link.args[0], is_scalar)
    cdef vec a
    cdef int j
    for j in range(strip.n_vectors):
        a = splat(other[0]) if is_scalar else load(other + j * WIDTH)
        strip.held[j] = f(a, strip.held[j]) if held else f(strip.held[j], a)


cdef inline void link2(Binary f, Strip* strip, int held) noexcept nogil:
    """`held` is the strip's position among the operands."""
    if strip.link.scalars & 1:
        apply2(f, strip, held, True)
    else:
        apply2(f, strip, held, False)


cdef inline void apply3(Ternary f, Strip* strip, int held, int scalars) noexcept nogil:
    cdef const double* first = locate(strip, &strip.link.args[0], scalars & 1)
    cdef const double* second = locate(strip, &strip.link.args[1], scalars & 2)
    cdef vec x, a, b
    cdef int j
    for j in range(strip.n_vectors):
        a = splat(first[0]) if scalars & 1 else load(first + j * WIDTH)
        b = splat(second[0]) if scalars & 2 else load(second + j * WIDTH)
        x = strip.held[j]
        strip.held[j] = f(x, a, b) if held == 0 else f(a, x, b) if held == 1 else f(a, b, x)


cdef inline void link3(Ternary f, Strip* strip, int held) noexcept nogil:
    if strip.link.scalars & 1:
        if strip.link.scalars & 2:
            apply3(f, strip, held, 3)
        else:
            apply3(f, strip, held, 1)
    elif strip.link.scalars & 2:
        apply3(f, strip, held, 2)
    else:
        apply3(f, strip, held, 0)


cdef inline vec v_first(vec a, vec _b) noexcept nogil:
    return a


cdef inline void divide_strip(Strip* strip) noexcept nogil:
    """Division, with a multiplication in its place if the whole strip allows."""
    cdef double divisor = strip.link.args[0].start[0]
    cdef vec size, least = splat(1.0), most = least, reciprocal
    cdef int j
    if strip.link.scalars & 1 and suits_reciprocal(divisor):
        for j in range(strip.n_vectors):
            size = v_absolute(strip.held[j])
            least, most = smaller(size, least), larger(size, most)
        if not any_lane(~(suits_product(least) & suits_product(most))):
            reciprocal = splat(1 / divisor)
            for j in range(strip.n_vectors):
                strip.held[j] = by_reciprocal(strip.held[j], splat(divisor), reciprocal)
            return
    link2(v_divide, strip, 0)


cdef inline void act(Strip* strip, int action) noexcept nogil:
    if action == COPY:
        link2(v_first, strip, 1)
    elif action == ABSOLUTE:
        link1(v_absolute, strip)
    elif action == SQRT:
        link1(v_sqrt, strip)
    elif action == RINT:
        link1(v_rint, strip)
    elif action == FLOOR:
        link1(v_floor, strip)
    elif action == TRUNC:
        link1(v_trunc, strip)
    elif action == ADD:
        link2(v_add, strip, 0)
    elif action == SUBTRACT:
        link2(v_subtract, strip, 0)
    elif action == SUBTRACT_FROM:
        link2(v_subtract, strip, 1)
    elif action == MULTIPLY:
        link2(v_multiply, strip, 0)
    elif action == DIVIDE:
        divide_strip(strip)
    elif action == DIVIDE_INTO:
        link2(v_divide, strip, 1)
    elif action == MAXIMUM:
        link2(v_maximum, strip, 0)
    elif action == MAXIMUM_SECOND:
        link2(v_maximum, strip, 1)
    elif action == MINIMUM:
        link2(v_minimum, strip, 0)
    elif action == LESS:
        link2(v_less, strip, 0)
    elif action == GREATER:
        link2(v_less, strip, 1)
    elif action == LESS_EQUAL:
        link2(v_less_equal, strip, 0)
    elif action == GREATER_EQUAL:
        link2(v_less_equal, strip, 1)
    elif action == EQUAL:
        link2(v_equal, strip, 0)
    elif action == NOT_EQUAL:
        link2(v_not_equal, strip, 0)
    elif action == WHERE:
        link3(v_where, strip, 0)
    elif action == WHERE_TRUE:
        link3(v_where, strip, 1)
    elif action == WHERE_FALSE:
        link3(v_where, strip, 2)
    elif action == OUTSIDE:
        link3(v_outside, strip, 0)
    elif action == MULTIPLY_ADD:
        link3(v_multiply_add, strip, 0)
    elif action == ADD_PRODUCT:
        link3(v_multiply_add, strip, 2)
    elif action == SUBTRACT_MULTIPLY:
        link3(v_subtract_multiply, strip, 0)
    elif action == SUBTRACT_FROM_MULTIPLY:
        link3(v_subtract_multiply, strip, 1)
    elif action == SQUARE_MULTIPLY_ADD:
        link3(v_square_multiply_add, strip, 0)
    elif action == ADD_SQUARE:
        link3(v_square_multiply_add, strip, 2)


cdef inline void take_link(Strip* strip) noexcept nogil:
    cdef double* values
    cdef int j
    if strip.link.loaded.start != NULL:
        values = locate(strip, &strip.link.loaded, False)
        for j in range(strip.n_vectors):
            strip.held[j] = load(values + j * WIDTH)
    act(strip, strip.link.action)
    if strip.link.out.start != NULL:
        values = locate(strip, &strip.link.out, False)
        for j in range(strip.n_vectors):
            store(values + j * WIDTH, strip.held[j])


cdef inline void run_strips(
    const Link* links, const Link* end, Py_ssize_t start, Py_ssize_t stop, int n_vectors
) noexcept nogil:
    cdef Strip strip
    cdef Py_ssize_t lane
    cdef int j
    for j in range(n_vectors):
        strip.held[j] = splat(1.0)
    strip.n_vectors = n_vectors
    for lane from start <= lane < stop by n_vectors * WIDTH:
        strip.link, strip.offset = links, 8 * lane
        while strip.link != end:
            take_link(&strip)
            strip.link += 1


cdef void run_links(const Link* links, Py_ssize_t n_links, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t whole = count - count % (STRIP_VECTORS * WIDTH)
    run_strips(links, links + n_links, 0, whole, STRIP_VECTORS)
    if STRIP_VECTORS * WIDTH > PAD:
        run_strips(links, links + n_links, whole, count, PAD // WIDTH)
