/* The AVX-512 instructions that simd.h uses, lane by lane as Intel defines them, so that those
 * kernels can be tested on a processor with only AVX2. No emulator in Debian has them. */
#include <Python.h>
#include <immintrin.h>
#include <math.h>

#define __AVX512F__ 1
#define LANES(type, lane) ({ type r_; for (int i = 0; i < 8; i++) r_[i] = (lane); r_; })
#define MASK(lane) ({ int r_ = 0; for (int i = 0; i < 8; i++) r_ |= !!(lane) << i; (__mmask8)r_; })
#define REALS(name, parameters, lane) \
    static inline __m512d mm_##name parameters { return LANES(__m512d, lane); }

REALS(blend, (__mmask8 m, __m512d a, __m512d b), m >> i & 1 ? b[i] : a[i])
REALS(sqrt, (__m512d a), sqrt(a[i]))
REALS(max, (__m512d a, __m512d b), a[i] > b[i] ? a[i] : b[i])
REALS(min, (__m512d a, __m512d b), a[i] < b[i] ? a[i] : b[i])
REALS(fmadd, (__m512d a, __m512d b, __m512d c), fma(a[i], b[i], c[i]))
REALS(scalef, (__m512d a, __m512d k), k[i] != k[i] ? k[i] : ldexp(a[i], fmin(9e3, fmax(-9e3, floor(k[i])))))
REALS(unpacklo, (__m512d a, __m512d b), i & 1 ? b[i - 1] : a[i])
REALS(unpackhi, (__m512d a, __m512d b), i & 1 ? b[i] : a[i + 1])
REALS(widen, (__m256d a), i < 4 ? a[i] : NAN)
REALS(insert, (__m512d a, __m256d b, int half), i / 4 == half ? b[i % 4] : a[i])
REALS(pick, (__m512d a, __m512i k, __m512d b), (k[i] & 8 ? b : a)[k[i] & 7])

static inline __m512d mm_compress(__mmask8 m, __m512d a) {
    __m512d result = {0};
    for (int i = 0, n = 0; i < 8; i++) if (m >> i & 1) result[n++] = a[i];
    return result;
}
static inline __mmask8 mm_compare(__m512d a, __m512d b, int how) {
    return MASK(how == _CMP_LT_OQ ? a[i] < b[i] : how == _CMP_LE_OQ ? a[i] <= b[i]
        : how == _CMP_EQ_OQ ? a[i] == b[i] : a[i] != b[i]);
}
static inline __mmask8 mm_test(__m512i a, __m512i b) { return MASK(a[i] & b[i]); }
static inline __mmask8 mm_signs(__m512i a) { return MASK(a[i] < 0); }
static inline __m512i mm_gather(__m512i k, const void *table, int scale) {
    return LANES(__m512i, *(const long long *)((const char *)table + k[i] * scale));
}

#undef _mm512_setr_epi64
#define _mm512_setr_epi64(...) ((__m512i){__VA_ARGS__})
#define _mm512_set1_epi64(x) ((__m512i){0} + (long long)(x))
#define _mm512_mask_blend_pd mm_blend
#define _mm512_sqrt_pd mm_sqrt
#define _mm512_max_pd mm_max
#define _mm512_min_pd mm_min
#define _mm512_fmadd_pd mm_fmadd
#define _mm512_scalef_pd mm_scalef
#define _mm512_unpacklo_pd mm_unpacklo
#define _mm512_unpackhi_pd mm_unpackhi
#define _mm512_castpd256_pd512 mm_widen
#define _mm512_insertf64x4 mm_insert
#define _mm512_permutex2var_pd mm_pick
#define _mm512_maskz_compress_pd mm_compress
#define _mm512_cmp_pd_mask mm_compare
#define _mm512_test_epi64_mask mm_test
#define _mm512_movepi64_mask mm_signs
#define _mm512_i64gather_epi64 mm_gather
