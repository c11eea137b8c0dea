/* Uses everything in the hand-written headers, which hold all the code that differs between
 * platforms, so that a cross-compiler checks it with no Python headers for its target. */
#include "fermiac.h"
#include "platform.h"
#include "simd.h"

FM_THREAD_LOCAL int64_t word;

double use_platform(uint64_t m) {
    fm_pause();
    fm_prefetch(&word);
    int64_t sum = fm_atomic_add(&word, 1);
    sum += fm_atomic_swap(&word, sum);
    sum += fm_atomic_load(&word) + fm_has_avx2() + fm_has_avx512() + fm_release(NULL);
    return fm_seconds() + fm_rough_seconds() + (double)fm_multiply_add_modulo(m / 2, m / 3, sum, m);
}

int use_vectors(double *values, const uint64_t *table) {
    fm_vec columns[8], a = fm_load(values), b = fm_splat(values[9]);
    fm_bits bits = fm_gather(table, fm_as_bits(a) >> 60);
    fm_mask mask = (fm_less(a, b) & ~fm_at_most(b, a)) | (fm_equal(a, b) ^ fm_differs(a, a));
    fm_transpose(columns, values, table);
    a = fm_select(mask & fm_has_bit(bits, 2), fm_larger(a, columns[0]), fm_smaller(a, b));
    a = fm_fma(fm_sqrt(a), fm_fetch_pairs(values, table, &b), fm_from_bits(-bits));
    fm_put_mark((char *)values, 3, 4);
    fm_spread_marks(values, (char *)table, table[0], fm_any_negative(a));
    fm_store(values, fm_scale(a, fm_one_of_sixteen(values, bits)));
    return fm_any(mask) + fm_compress(values + 8, mask, a);
}
