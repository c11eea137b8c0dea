# xoshiro256++ (Blackman and Vigna), one generator to a lane, seeded by SplitMix64.

cdef enum:
    # The budget of every rejection loop, though no acceptance rate is below 1/3.
    MAX_ROUNDS = 1000


cdef struct Generator:
    bits a
    bits b
    bits c
    bits d

# Multiples of SplitMix64's increment: its first sixteen states, less the seed.
cdef uint64_t[16] SPLITMIX_STEPS = [
    (k + 1) * 0x9E3779B97F4A7C15 % 2**64 for k in range(16)
]


cdef inline vec splitmix(uint64_t seed, int first) noexcept nogil:
    """Outputs first, first + 1, ... of SplitMix64, as the bits of a vector."""
    cdef bits z = as_bits(load(&SPLITMIX_STEPS[first])) + seed
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ULL
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL
    return from_bits(z ^ (z >> 31))


cdef void seed_lanes(Stream* stream, uint64_t first, uint64_t second) noexcept nogil:
    store(stream.state[0], splitmix(first, 0))
    store(stream.state[1], splitmix(second, 0))
    store(stream.state[2], splitmix(first, 8))
    store(stream.state[3], splitmix(second, 8))


cdef inline void borrow(Generator* generator, const Stream* stream) noexcept nogil:
    """Copy a stream into registers for the length of a kernel."""
    generator.a = as_bits(load(stream.state[0]))
    generator.b = as_bits(load(stream.state[1]))
    generator.c = as_bits(load(stream.state[2]))
    generator.d = as_bits(load(stream.state[3]))


cdef inline void give_back(const Generator* generator, Stream* stream) noexcept nogil:
    store(stream.state[0], from_bits(generator.a))
    store(stream.state[1], from_bits(generator.b))
    store(stream.state[2], from_bits(generator.c))
    store(stream.state[3], from_bits(generator.d))


cdef inline bits next_bits(Generator* generator) noexcept nogil:
    cdef bits total = generator.a + generator.d
    cdef bits result = ((total << 23) | (total >> 41)) + generator.a
    cdef bits shifted = generator.b << 17
    generator.c ^= generator.a
    generator.d ^= generator.b
    generator.b ^= generator.c
    generator.a ^= generator.d
    generator.c ^= shifted
    generator.d = (generator.d << 45) | (generator.d >> 19)
    return result


cdef inline vec next_uniform(Generator* generator) noexcept nogil:
    """An odd multiple of 2^-53: never 0, 1/2 or 1."""
    return from_bits((next_bits(generator) >> 12) | 0x3FF0000000000000ULL) - 0.9999999999999999


cdef inline bint settle(vec* result, mask* pending, mask accepted, vec proposal) noexcept nogil:
    """Keep the proposal in pending lanes that accept it; true when none is left."""
    result[0] = select(pending[0] & accepted, proposal, result[0])
    pending[0] = pending[0] & ~accepted
    return not any_lane(pending[0])


cdef void raw_bits_kernel(const Call* call) noexcept nogil:
    cdef Generator generator
    cdef Py_ssize_t i
    borrow(&generator, call.stream)
    for i from 0 <= i < call.count by WIDTH:
        store(call.out + i, from_bits(next_bits(&generator)))
    give_back(&generator, call.stream)


cdef void uniform_kernel(const Call* call) noexcept nogil:
    cdef Generator generator
    cdef double* out = call.out
    cdef Py_ssize_t i, count = call.count
    borrow(&generator, call.stream)
    for i from 0 <= i < count by WIDTH:
        store(out + i, next_uniform(&generator))
    give_back(&generator, call.stream)
