# fermiac's C interface, for Cython. Compile with fermiac.get_include() among the include
# directories, and call fm_import() at the top of the module. fermiac.h has the comments.

from libc.stdint cimport int64_t, uint64_t


cdef extern from "fermiac.h":
    int fm_import() except -1


cdef extern from "fermiac.h" nogil:
    enum:
        FM_API_VERSION
        FM_OK
        FM_ERROR_ARGUMENT
        FM_ERROR_MEMORY
        FM_ERROR_MODEL
        FM_ERROR_ZERO_LIKELIHOOD
        FM_ERROR_BUDGET
        FM_ERROR_VERSION
        FM_ERROR_OTHER
        FM_MULTINOMIAL
        FM_STRATIFIED
        FM_SYSTEMATIC
        FM_RESIDUAL

    ctypedef struct fm_rng
    ctypedef struct fm_table
    ctypedef struct fm_inverse_cdf
    ctypedef struct fm_rejection
    ctypedef struct fm_resampler
    ctypedef struct fm_filter

    ctypedef int64_t (*fm_callback)(
        int64_t n, const double* points, int64_t n_in, double* out, int64_t n_out, fm_rng* rng,
        void* user_data,
    ) noexcept nogil

    ctypedef struct fm_model:
        int64_t state_size
        fm_callback initial
        fm_callback transition
        fm_callback observation_density
        fm_callback transition_density
        void* user_data

    ctypedef struct fm_filter_options:
        int64_t n_particles
        int64_t y_size
        int64_t input_size
        int64_t history
        int64_t resampling
        int64_t workers
        double ess_threshold

    const char* fm_last_error()
    int fm_release(void* handle)
    int fm_from_python(void* python_object, void** handle)

    int fm_rng_new(uint64_t seed, fm_rng** rng)
    int fm_uniforms(fm_rng* rng, double* out, int64_t n)
    int fm_normals(fm_rng* rng, double* out, int64_t n)
    int fm_lcg(uint64_t a, uint64_t c, uint64_t m, uint64_t* state, uint64_t* out, int64_t n)

    int fm_alias_new(const double* weights, int64_t n, fm_table** table)
    int fm_cumulative_new(const double* weights, int64_t n, fm_table** table)
    int fm_table_draw(fm_table* table, fm_rng* rng, int64_t* out, int64_t n)

    int fm_inverse_cdf_new(
        fm_callback log_density, void* user_data, double low, double high, double u_error,
        fm_inverse_cdf** table,
    )
    int fm_inverse_cdf_draw(fm_inverse_cdf* table, fm_rng* rng, double* out, int64_t n)

    int fm_rejection_new(
        fm_callback log_density, fm_callback propose, fm_callback proposal_density,
        void* user_data, int64_t size, double log_bound, fm_rejection** sampler,
    )
    int fm_rejection_draw(fm_rejection* sampler, fm_rng* rng, double* out, int64_t n)

    int fm_resampler_new(int64_t scheme, int64_t n_weights, int64_t n, fm_resampler** resampler)
    int fm_resample(fm_resampler* resampler, fm_rng* rng, const double* weights, int64_t* out)

    int fm_filter_new(
        const fm_model* model, const fm_filter_options* options, fm_rng* rng, fm_filter** filter
    )
    int fm_filter_from_model(
        void* python_model, const fm_filter_options* options, fm_rng* rng, fm_filter** filter
    )
    int fm_filter_step(fm_filter* filter, const double* y, const double* time, const double* input)
    int fm_filter_sizes(
        fm_filter* filter, int64_t* n_steps, int64_t* n_particles, int64_t* state_size
    )
    int fm_filter_read(
        fm_filter* filter, double* log_likelihood, double* ess, double* mean, double* var
    )
    int fm_filter_particles(fm_filter* filter, double* particles, double* weights)
    int fm_filter_smooth(fm_filter* filter, fm_rng* rng, double* paths, int64_t n_paths)
