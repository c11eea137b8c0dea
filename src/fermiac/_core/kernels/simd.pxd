from libc.stdint cimport uint64_t


# Cython takes these types for scalars and emits plain C operators, which the compiler
# applies lane by lane. A number may be one side of an operator, except a numerator;
# anywhere else it needs `splat`.
cdef extern from "simd.h" nogil:
    enum:
        WIDTH "FM_WIDTH"
        FUSED "FM_FUSED"

    ctypedef double vec "fm_vec"
    ctypedef uint64_t bits "fm_bits"
    ctypedef uint64_t mask "fm_mask"

    vec splat "fm_splat"(double x)
    vec load "fm_load"(const void* source)
    void store "fm_store"(void* target, vec x)
    bits as_bits "fm_as_bits"(vec x)
    vec from_bits "fm_from_bits"(bits x)

    mask less "fm_less"(vec a, vec b)
    mask at_most "fm_at_most"(vec a, vec b)
    mask equal "fm_equal"(vec a, vec b)
    mask differs "fm_differs"(vec a, vec b)
    mask has_bit "fm_has_bit"(bits x, uint64_t power_of_two)
    vec select "fm_select"(mask condition, vec if_true, vec if_false)
    int compress "fm_compress"(void* target, mask keep, vec x)
    bint any_lane "fm_any"(mask condition)
    bint any_negative "fm_any_negative"(vec x)

    void put_mark "fm_put_mark"(char* marks, Py_ssize_t slot, int mark)
    void spread_marks "fm_spread_marks"(
        void* slots, const char* marks, Py_ssize_t count, Py_ssize_t offset
    )

    void transpose "fm_transpose"(vec* columns, const double* table, const uint64_t* rows)
    vec fetch_pairs "fm_fetch_pairs"(const double* table, const uint64_t* index, vec* next)
    bits gather "fm_gather"(const uint64_t* table, bits index)

    vec square_root "fm_sqrt"(vec x)
    vec larger "fm_larger"(vec a, vec b)
    vec smaller "fm_smaller"(vec a, vec b)
    vec fma "fm_fma"(vec a, vec b, vec c)
    vec one_of_sixteen "fm_one_of_sixteen"(const double* table, bits index)
    vec scale "fm_scale"(vec x, vec k)
