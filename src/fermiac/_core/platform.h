/* What Cython cannot say: CPU detection, prefetching, atomics, a wide product and a clock.
 * Every compiler for Windows takes the branch that MSVC does, so any of them can check it. */
#ifndef FERMIAC_PLATFORM_H
#define FERMIAC_PLATFORM_H

#include <stdint.h>

#if defined(__x86_64__) || (defined(_M_X64) && !defined(_M_ARM64EC))
#define FM_X86 1
#else
#define FM_X86 0
#endif

#ifdef _WIN32
#define WIN32_LEAN_AND_MEAN
#ifndef NOMINMAX
#define NOMINMAX
#endif
#include <windows.h>
#include <intrin.h>

#define fm_pause() YieldProcessor()
#define fm_prefetch(p) PreFetchCacheLine(PF_TEMPORAL_LEVEL_2, (const char *)(p))
#define fm_atomic_load(word) InterlockedOr64((volatile LONG64 *)(word), 0)
#define fm_atomic_add(word, value) InterlockedExchangeAdd64((volatile LONG64 *)(word), value)
#define fm_atomic_swap(word, value) InterlockedExchange64((volatile LONG64 *)(word), value)
#define fm_rough_seconds() (1e-3 * (double)GetTickCount64())

static inline double fm_seconds(void) {
    LARGE_INTEGER now, frequency;
    QueryPerformanceCounter(&now);
    QueryPerformanceFrequency(&frequency);
    return (double)now.QuadPart / (double)frequency.QuadPart;
}
#else
#include <time.h>

#if FM_X86
#define fm_pause() __builtin_ia32_pause()
#elif defined(__aarch64__)
#define fm_pause() __asm__ __volatile__("yield")
#else
#define fm_pause() ((void)0)
#endif
#define fm_prefetch(p) __builtin_prefetch(p, 0, 2)
#define fm_atomic_load(word) __atomic_load_n(word, __ATOMIC_SEQ_CST)
#define fm_atomic_add(word, value) __atomic_fetch_add(word, value, __ATOMIC_SEQ_CST)
#define fm_atomic_swap(word, value) __atomic_exchange_n(word, value, __ATOMIC_SEQ_CST)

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

#ifdef _MSC_VER
#define FM_THREAD_LOCAL __declspec(thread)
#else
#define FM_THREAD_LOCAL _Thread_local
#endif

/* Whether the processor has an instruction set, and the system saves its registers. Only GCC and
 * Clang build the wider kernels, so this needs no form for MSVC. */
#if FM_X86 && (defined(__GNUC__) || defined(__clang__))
static inline int fm_supports(uint32_t features, uint32_t registers) {
    const uint32_t fma_osxsave_avx = 1u << 12 | 1u << 27 | 1u << 28;
    uint32_t a, b, c, d;
    __asm__("cpuid" : "=a"(a), "=b"(b), "=c"(c), "=d"(d) : "a"(0), "c"(0));
    if (a < 7) return 0;
    __asm__("cpuid" : "=a"(a), "=b"(b), "=c"(c), "=d"(d) : "a"(1), "c"(0));
    if ((c & fma_osxsave_avx) != fma_osxsave_avx) return 0;
    /* Volatile, since it would fault if it were moved above that test. */
    __asm__ __volatile__("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
    if ((a & registers) != registers) return 0;
    __asm__("cpuid" : "=a"(a), "=b"(b), "=c"(c), "=d"(d) : "a"(7), "c"(0));
    return (b & features) == features;
}
#define FM_AVX2_AND_BMI2 (1u << 5 | 1u << 8)
#define fm_has_avx2() fm_supports(FM_AVX2_AND_BMI2, 0x06)
#define fm_has_avx512() fm_supports(FM_AVX2_AND_BMI2 | 1u << 16 | 1u << 17, 0xE6)
#else
#define fm_has_avx2() 0
#define fm_has_avx512() 0
#endif

#if defined(__SIZEOF_INT128__) && !defined(_WIN32) && !defined(FM_PLAIN_C)
#define fm_multiply_add_modulo(a, x, c, m) ((uint64_t)(((unsigned __int128)(a) * (x) + (c)) % (m)))
#else
/* By doubling, where a, x and c are below m. */
static inline uint64_t fm_multiply_add_modulo(uint64_t a, uint64_t x, uint64_t c, uint64_t m) {
    for (; a; a >>= 1) {
        if (a & 1) c = c >= m - x ? c - (m - x) : c + x;
        x = x >= m - x ? x - (m - x) : x + x;
    }
    return c;
}
#endif

#endif
