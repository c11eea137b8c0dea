/* A vector of doubles as wide as the compiler's target, and the few operations on it that
 * C has no operator for. All arithmetic on these types is written in Cython. */
#ifndef FERMIAC_SIMD_H
#define FERMIAC_SIMD_H

#include <stdint.h>
#include <string.h>

#if defined(FM_PLAIN_C) || !(defined(__GNUC__) || defined(__clang__))
#include "scalar.h"
#else

#if defined(__AVX512F__)
#define FM_WIDTH 8
#elif defined(__AVX2__)
#define FM_WIDTH 4
#else
#define FM_WIDTH 2
#endif

#if defined(__x86_64__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

typedef double fm_vec __attribute__((vector_size(8 * FM_WIDTH)));
typedef uint64_t fm_bits __attribute__((vector_size(8 * FM_WIDTH)));

static inline fm_vec fm_splat(double x) { return x - (fm_vec){0}; }
static inline fm_vec fm_load(const void *p) { fm_vec v; memcpy(&v, p, sizeof v); return v; }
static inline void fm_store(void *p, fm_vec v) { memcpy(p, &v, sizeof v); }
#define fm_as_bits(v) ((fm_bits)(v))
#define fm_from_bits(b) ((fm_vec)(b))

/* Masks. A comparison with NaN is false, except for `differs`. */
#if FM_WIDTH == 8
typedef __mmask8 fm_mask;
#define fm_less(a, b) _mm512_cmp_pd_mask(a, b, _CMP_LT_OQ)
#define fm_at_most(a, b) _mm512_cmp_pd_mask(a, b, _CMP_LE_OQ)
#define fm_equal(a, b) _mm512_cmp_pd_mask(a, b, _CMP_EQ_OQ)
#define fm_differs(a, b) _mm512_cmp_pd_mask(a, b, _CMP_NEQ_UQ)
#define fm_has_bit(b, bit) _mm512_test_epi64_mask((__m512i)(b), _mm512_set1_epi64(bit))
#define fm_select(m, a, b) _mm512_mask_blend_pd(m, b, a)
#define fm_any(m) (((m) & 0xFF) != 0)
#else
typedef fm_bits fm_mask;
#define fm_less(a, b) ((fm_mask)((a) < (b)))
#define fm_at_most(a, b) ((fm_mask)((a) <= (b)))
#define fm_equal(a, b) ((fm_mask)((a) == (b)))
#define fm_differs(a, b) ((fm_mask)((a) != (b)))
#define fm_has_bit(b, bit) (-(((b) / (bit)) & 1))
#if FM_WIDTH == 4
#define fm_select(m, a, b) _mm256_blendv_pd(b, a, (fm_vec)(m))
#define fm_any(m) (_mm256_movemask_pd((fm_vec)(m)) != 0)
#else
static inline fm_vec fm_select(fm_mask m, fm_vec a, fm_vec b) {
    return (fm_vec)((m & (fm_bits)a) | (~m & (fm_bits)b));
}
static inline int fm_any(fm_mask m) { return (m[0] | m[1]) != 0; }
#endif
#endif

/* Whether any lane has its sign bit set. */
#if FM_WIDTH == 8
#define fm_any_negative(v) (_mm512_movepi64_mask((__m512i)(v)) != 0)
#elif FM_WIDTH == 4
#define fm_any_negative fm_any
#else
#define fm_any_negative(v) fm_any((fm_mask)(v) >> 63)
#endif

/* Store the chosen lanes side by side and return their number. A whole vector may be written. */
static inline int fm_compress(void *p, fm_mask m, fm_vec v) {
#if FM_WIDTH == 8
    fm_store(p, _mm512_maskz_compress_pd(m, v));
    return __builtin_popcount(m);
#else
    int count = 0;
    for (int i = 0; i < FM_WIDTH; i++) {
        double lane = v[i];
        memcpy((char *)p + 8 * count, &lane, 8);
        count += m[i] & 1;
    }
    return count;
#endif
}

/* `larger` and `smaller` return their second argument if either is NaN. `fma` is rounded
 * once where FM_FUSED is 1, and twice elsewhere. */
#if FM_WIDTH == 8
#define FM_INTRINSIC(name) _mm512_##name##_pd
#elif FM_WIDTH == 4
#define FM_INTRINSIC(name) _mm256_##name##_pd
#elif defined(__x86_64__)
#define FM_INTRINSIC(name) _mm_##name##_pd
#endif

#ifdef FM_INTRINSIC
#define fm_sqrt FM_INTRINSIC(sqrt)
#define fm_larger FM_INTRINSIC(max)
#define fm_smaller FM_INTRINSIC(min)
#else
static inline fm_vec fm_sqrt(fm_vec x) {
    return (fm_vec){__builtin_sqrt(x[0]), __builtin_sqrt(x[1])};
}
static inline fm_vec fm_larger(fm_vec a, fm_vec b) { return fm_select(fm_less(b, a), a, b); }
static inline fm_vec fm_smaller(fm_vec a, fm_vec b) { return fm_select(fm_less(a, b), a, b); }
#endif

#if FM_WIDTH > 2
#define FM_FUSED 1
#define fm_fma FM_INTRINSIC(fmadd)
#elif defined(__aarch64__)
#define FM_FUSED 1
#define fm_fma(a, b, c) ((fm_vec)vfmaq_f64((float64x2_t)(c), (float64x2_t)(a), (float64x2_t)(b)))
#else
#define FM_FUSED 0
#define fm_fma(a, b, c) ((a) * (b) + (c))
#endif

#if FM_WIDTH == 8
#define fm_gather(t, i) ((fm_bits)_mm512_i64gather_epi64((__m512i)(i), t, 8))
#elif FM_WIDTH == 4
#define fm_gather(t, i) ((fm_bits)_mm256_i64gather_epi64((const long long *)(t), (__m256i)(i), 8))
#else
static inline fm_bits fm_gather(const uint64_t *t, fm_bits i) { return (fm_bits){t[i[0]], t[i[1]]}; }
#endif

/* table[index[lane]], with the entries after those in `next`. Plain loads beat a gather here. */
static inline fm_vec fm_fetch_pairs(const double *table, const uint64_t *index, fm_vec *next) {
#if FM_WIDTH == 2
    fm_vec a = fm_load(table + index[0]), b = fm_load(table + index[1]);
    *next = (fm_vec){a[1], b[1]};
    return (fm_vec){a[0], b[0]};
#else
#define FM_TWO_PAIRS(k) _mm256_insertf128_pd( \
    _mm256_castpd128_pd256(_mm_loadu_pd(table + index[k])), _mm_loadu_pd(table + index[k + 2]), 1)
#if FM_WIDTH == 4
    fm_vec a = FM_TWO_PAIRS(0), b = FM_TWO_PAIRS(1);
#else
    fm_vec a = _mm512_insertf64x4(_mm512_castpd256_pd512(FM_TWO_PAIRS(0)), FM_TWO_PAIRS(4), 1);
    fm_vec b = _mm512_insertf64x4(_mm512_castpd256_pd512(FM_TWO_PAIRS(1)), FM_TWO_PAIRS(5), 1);
#endif
    *next = FM_INTRINSIC(unpackhi)(a, b);
    return FM_INTRINSIC(unpacklo)(a, b);
#endif
}

/* columns[k] = table[8 * rows[lane] + k], for as many columns as there are lanes. */
static inline void fm_transpose(fm_vec *columns, const double *table, const uint64_t *rows) {
#if FM_WIDTH == 2
    fm_vec a = fm_load(table + 8 * rows[0]), b = fm_load(table + 8 * rows[1]);
    columns[0] = (fm_vec){a[0], b[0]};
    columns[1] = (fm_vec){a[1], b[1]};
#else
    for (int k = 0; k < FM_WIDTH; k += FM_WIDTH / 2) {
        /* Half of row i beside half of row i + FM_WIDTH / 2. */
        fm_vec v[FM_WIDTH / 2];
        for (int i = 0; i < FM_WIDTH / 2; i++) {
            const double *a = table + 8 * rows[i] + k, *b = table + 8 * rows[i + FM_WIDTH / 2] + k;
#if FM_WIDTH == 4
            v[i] = _mm256_insertf128_pd(_mm256_castpd128_pd256(_mm_loadu_pd(a)), _mm_loadu_pd(b), 1);
#else
            v[i] = _mm512_insertf64x4(
                _mm512_castpd256_pd512(_mm256_loadu_pd(a)), _mm256_loadu_pd(b), 1);
#endif
        }
        for (int odd = 0; odd < 2; odd++) {
            fm_vec a = odd ? FM_INTRINSIC(unpackhi)(v[0], v[1]) : FM_INTRINSIC(unpacklo)(v[0], v[1]);
#if FM_WIDTH == 4
            columns[k + odd] = a;
#else
            fm_vec b = odd ? _mm512_unpackhi_pd(v[2], v[3]) : _mm512_unpacklo_pd(v[2], v[3]);
            __m512i low = _mm512_setr_epi64(0, 1, 8, 9, 4, 5, 12, 13);
            columns[k + odd] = _mm512_permutex2var_pd(a, low, b);
            columns[k + odd + 2] = _mm512_permutex2var_pd(a, low + 2, b);
#endif
        }
    }
#endif
}

/* Only AVX-512 can pick from a table by the low four bits in one instruction. */
#if FM_WIDTH == 8
#define fm_one_of_sixteen(t, i) _mm512_permutex2var_pd(fm_load(t), (__m512i)(i), fm_load(t + 8))
#else
#define fm_one_of_sixteen(t, i) fm_splat(t[(i)[0] & 15]) /* Never reached. */
#endif
#endif /* Vector extensions. */

/* x * 2^k for whole k in [-2000, 2000], with one rounding on underflow. AVX-512 takes any k and
 * rounds it down. */
#if FM_WIDTH == 8
#define fm_scale _mm512_scalef_pd
#else
static inline fm_vec fm_scale(fm_vec x, fm_vec k) {
    const double biased = 6755399441055744.0 + 1023; /* 1.5 * 2^52, and the exponent's bias. */
    fm_vec first = k * 0.5 + biased, second = k - (first - biased) + biased;
    return x * fm_from_bits(fm_as_bits(first) << 52) * fm_from_bits(fm_as_bits(second) << 52);
}
#endif

/* Marks are 16-bit numbers in memory of another type. Spreading gives each slot the offset plus
 * the largest mark so far. The marks may lie in the last quarter of the slots. */
static inline void fm_put_mark(char *marks, int64_t slot, int16_t mark) {
    memcpy(marks + 2 * slot, &mark, 2);
}

static inline void fm_spread_marks(void *slots, const char *marks, int64_t count, int64_t offset) {
    int64_t i = 0;
    int16_t mark, top = 0;
#if FM_WIDTH >= 4
    __m128i before = _mm_setzero_si128(), last = _mm_set1_epi16(0x0F0E);
    for (; i + 8 <= count; i += 8) {
        __m128i v = _mm_loadu_si128((const __m128i *)(marks + 2 * i));
        v = _mm_max_epi16(v, _mm_slli_si128(v, 2));
        v = _mm_max_epi16(v, _mm_slli_si128(v, 4));
        v = _mm_max_epi16(_mm_max_epi16(v, _mm_slli_si128(v, 8)), before);
        before = _mm_shuffle_epi8(v, last);
        __m256i *out = (__m256i *)((char *)slots + 8 * i);
        _mm256_storeu_si256(out, _mm256_cvtepu16_epi64(v) + offset);
        _mm256_storeu_si256(out + 1, _mm256_cvtepu16_epi64(_mm_srli_si128(v, 8)) + offset);
    }
    top = (int16_t)_mm_extract_epi16(before, 0);
#endif
    for (; i < count; i++) {
        memcpy(&mark, marks + 2 * i, 2);
        top = mark > top ? mark : top;
        int64_t ancestor = offset + top;
        memcpy((char *)slots + 8 * i, &ancestor, 8);
    }
}

#endif
