/* What simd.h defines, as vectors of one lane in plain C, for a compiler with no vector
 * extensions. simd.h has the comments. */
#include <math.h>

#define FM_WIDTH 1
#define FM_FUSED 0

typedef double fm_vec;
typedef uint64_t fm_bits;
typedef uint64_t fm_mask;

static inline fm_vec fm_load(const void *p) { fm_vec v; memcpy(&v, p, sizeof v); return v; }
static inline void fm_store(void *p, fm_vec v) { memcpy(p, &v, sizeof v); }
static inline fm_bits fm_as_bits(fm_vec v) { fm_bits b; memcpy(&b, &v, sizeof b); return b; }
static inline fm_vec fm_from_bits(fm_bits b) { return fm_load(&b); }
static inline fm_vec fm_larger(fm_vec a, fm_vec b) { return b < a ? a : b; }
static inline fm_vec fm_smaller(fm_vec a, fm_vec b) { return a < b ? a : b; }
static inline fm_vec fm_select(fm_mask m, fm_vec a, fm_vec b) { return m ? a : b; }
static inline int fm_compress(void *p, fm_mask m, fm_vec v) { fm_store(p, v); return m != 0; }

#define FM_MASK(truth) ((fm_mask)0 - (fm_mask)(truth))
#define fm_less(a, b) FM_MASK((a) < (b))
#define fm_at_most(a, b) FM_MASK((a) <= (b))
#define fm_equal(a, b) FM_MASK((a) == (b))
#define fm_differs(a, b) FM_MASK((a) != (b))
#define fm_has_bit(b, bit) FM_MASK(((b) & (bit)) != 0)
#define fm_any(m) ((m) != 0)
#define fm_any_negative(v) (fm_as_bits(v) >> 63)

#define fm_splat(x) ((fm_vec)(x))
#define fm_sqrt sqrt
#define fm_fma(a, b, c) ((a) * (b) + (c))
#define fm_gather(t, i) ((t)[i])
#define fm_fetch_pairs(t, i, next) (*(next) = (t)[*(i) + 1], (t)[*(i)])
#define fm_transpose(columns, table, rows) (*(columns) = (table)[8 * *(rows)])
#define fm_one_of_sixteen(t, i) ((t)[(i) & 15])
