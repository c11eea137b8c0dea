from libc.stdint cimport int64_t, uint64_t


cdef extern from "platform.h" nogil:
    bint has_avx2 "fm_has_avx2"()
    bint has_avx512 "fm_has_avx512"()
    void pause "fm_pause"()
    void prefetch "fm_prefetch"(const void* address)
    double seconds "fm_seconds"()
    # Good to a few milliseconds, and several times cheaper to read.
    double rough_seconds "fm_rough_seconds"()

    # Sequentially consistent. Each returns the value that the word had before.
    int64_t atomic_load "fm_atomic_load"(int64_t* word)
    int64_t atomic_add "fm_atomic_add"(int64_t* word, int64_t value)
    int64_t atomic_swap "fm_atomic_swap"(int64_t* word, int64_t value)

    uint64_t multiply_add_modulo "fm_multiply_add_modulo"(
        uint64_t a, uint64_t x, uint64_t c, uint64_t modulus
    )
