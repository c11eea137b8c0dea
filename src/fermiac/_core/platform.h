/* What Cython cannot say: CPU detection, prefetching, atomics, a wide product and a clock. */
#ifndef FERMIAC_PLATFORM_H
#define FERMIAC_PLATFORM_H

#include <stdint.h>
#include <time.h>

/* The compiler's test also checks that the operating system saves the registers. */
#if defined(__x86_64__)
#define fm_has_avx2() (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#define fm_has_avx512() \
    (fm_has_avx2() && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"))
#define fm_pause() __builtin_ia32_pause()
#else
#define fm_has_avx2() 0
#define fm_has_avx512() 0
#define fm_pause() ((void)0)
#endif

#define FM_THREAD_LOCAL _Thread_local
#define fm_prefetch(p) __builtin_prefetch(p, 0, 2)

#define fm_atomic_load(word) __atomic_load_n(word, __ATOMIC_SEQ_CST)
#define fm_atomic_add(word, value) __atomic_fetch_add(word, value, __ATOMIC_SEQ_CST)
#define fm_atomic_swap(word, value) __atomic_exchange_n(word, value, __ATOMIC_SEQ_CST)

#define fm_multiply_add_modulo(a, x, c, m) ((uint64_t)(((unsigned __int128)(a) * (x) + (c)) % (m)))

#ifndef CLOCK_MONOTONIC_COARSE
#define CLOCK_MONOTONIC_COARSE CLOCK_MONOTONIC
#endif
#define fm_seconds() fm_read_clock(CLOCK_MONOTONIC)
#define fm_rough_seconds() fm_read_clock(CLOCK_MONOTONIC_COARSE)

static inline double fm_read_clock(clockid_t clock) {
    struct timespec now;
    clock_gettime(clock, &now);
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}

#endif
