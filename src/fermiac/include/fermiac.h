/* fermiac's C interface. There is nothing to link: include this file after Python.h, and call
 * fm_import() once in each source file, with the GIL. docs/embedding.md is the manual.
 *
 * Every other function may be called with or without the GIL. Each returns FM_OK or an error
 * code, after which fm_last_error() has this thread's message. Arrays are contiguous, with one
 * point after another. What is published here never changes; later versions only add to the end.
 */
#ifndef FERMIAC_H
#define FERMIAC_H

#include <stddef.h>
#include <stdint.h>

#define FM_API_VERSION 1

/* BEGIN TYPES */
enum {
    FM_OK = 0,
    FM_ERROR_ARGUMENT = 1,        /* A bad argument, or a function that gave NaN or failed. */
    FM_ERROR_MEMORY = 2,
    FM_ERROR_MODEL = 3,           /* A filter's model gave NaN or failed. */
    FM_ERROR_ZERO_LIKELIHOOD = 4, /* The observation was impossible under every particle. */
    FM_ERROR_BUDGET = 5,
    FM_ERROR_VERSION = 6,         /* fm_import() was not called, or the library is too old. */
    FM_ERROR_OTHER = 7
};

enum { FM_MULTINOMIAL = 0, FM_STRATIFIED = 1, FM_SYSTEMATIC = 2, FM_RESIDUAL = 3 };

typedef struct fm_rng fm_rng;
typedef struct fm_table fm_table;
typedef struct fm_inverse_cdf fm_inverse_cdf;
typedef struct fm_rejection fm_rejection;
typedef struct fm_resampler fm_resampler;
typedef struct fm_filter fm_filter;

/* Maps n points of n_in numbers to n results of n_out, and returns n. Any other return value
 * means failure. It may run on several threads at once, and may draw from rng until it returns. */
typedef int64_t (*fm_callback)(int64_t n, const double *points, int64_t n_in, double *out,
                               int64_t n_out, fm_rng *rng, void *user_data);

/* A model in C. Each point ends with the step: its index, time, dt and inputs. */
typedef struct fm_model {
    int64_t state_size;
    fm_callback initial;                /* nothing, not even the step -> state */
    fm_callback transition;             /* state, step -> new state */
    fm_callback observation_density;    /* state, y, step -> log-density */
    fm_callback transition_density;     /* state, new state, step -> log-density; or NULL */
    void *user_data;
} fm_model;

typedef struct fm_filter_options {
    int64_t n_particles;
    int64_t y_size;       /* The numbers in an observation. One makes it a scalar. */
    int64_t input_size;   /* Likewise for an input, or 0 for none. */
    int64_t history;      /* The steps for which to make room for particles, or 0 to keep none. */
    int64_t resampling;
    int64_t workers;      /* 0 chooses. */
    double ess_threshold;
} fm_filter_options;
/* END TYPES */

/* Name, parameters, arguments. */
#define FM_FUNCTIONS(X) \
    X(release, (void *handle), (handle)) \
    X(from_python, (void *object, void **handle), (object, handle)) \
    X(rng_new, (uint64_t seed, fm_rng **rng), (seed, rng)) \
    X(uniforms, (fm_rng *rng, double *out, int64_t n), (rng, out, n)) \
    X(normals, (fm_rng *rng, double *out, int64_t n), (rng, out, n)) \
    X(lcg, (uint64_t a, uint64_t c, uint64_t m, uint64_t *state, uint64_t *out, int64_t n), \
      (a, c, m, state, out, n)) \
    X(alias_new, (const double *weights, int64_t n, fm_table **table), (weights, n, table)) \
    X(cumulative_new, (const double *weights, int64_t n, fm_table **table), (weights, n, table)) \
    X(table_draw, (fm_table *table, fm_rng *rng, int64_t *out, int64_t n), (table, rng, out, n)) \
    X(inverse_cdf_new, (fm_callback log_density, void *user_data, double low, double high, \
                        double u_error, fm_inverse_cdf **table), \
      (log_density, user_data, low, high, u_error, table)) \
    X(inverse_cdf_draw, (fm_inverse_cdf *table, fm_rng *rng, double *out, int64_t n), \
      (table, rng, out, n)) \
    X(rejection_new, (fm_callback log_density, fm_callback propose, fm_callback proposal_density, \
                      void *user_data, int64_t size, double log_bound, fm_rejection **sampler), \
      (log_density, propose, proposal_density, user_data, size, log_bound, sampler)) \
    X(rejection_draw, (fm_rejection *sampler, fm_rng *rng, double *out, int64_t n), \
      (sampler, rng, out, n)) \
    X(resampler_new, (int64_t scheme, int64_t n_weights, int64_t n, fm_resampler **resampler), \
      (scheme, n_weights, n, resampler)) \
    X(resample, (fm_resampler *resampler, fm_rng *rng, const double *weights, int64_t *out), \
      (resampler, rng, weights, out)) \
    X(filter_new, (const fm_model *model, const fm_filter_options *options, fm_rng *rng, \
                   fm_filter **filter), \
      (model, options, rng, filter)) \
    X(filter_from_model, (void *python_model, const fm_filter_options *options, fm_rng *rng, \
                          fm_filter **filter), \
      (python_model, options, rng, filter)) \
    X(filter_step, (fm_filter *filter, const double *y, const double *time, const double *input), \
      (filter, y, time, input)) \
    X(filter_sizes, (fm_filter *filter, int64_t *n_steps, int64_t *n_particles, \
                     int64_t *state_size), \
      (filter, n_steps, n_particles, state_size)) \
    X(filter_read, (fm_filter *filter, double *log_likelihood, double *ess, double *mean, \
                    double *var), \
      (filter, log_likelihood, ess, mean, var)) \
    X(filter_particles, (fm_filter *filter, double *particles, double *weights), \
      (filter, particles, weights)) \
    X(filter_smooth, (fm_filter *filter, fm_rng *rng, double *paths, int64_t n_paths), \
      (filter, rng, paths, n_paths))

#define FM_MEMBER(name, parameters, arguments) int (*name) parameters;
typedef struct fm_api {
    int64_t version;
    const char *(*last_error)(void);
    FM_FUNCTIONS(FM_MEMBER)
} fm_api;

static const fm_api *fm_table_of_functions = NULL;

#define FM_WRAPPER(name, parameters, arguments) \
    static inline int fm_##name parameters { \
        return fm_table_of_functions ? fm_table_of_functions->name arguments : FM_ERROR_VERSION; \
    }
FM_FUNCTIONS(FM_WRAPPER)

static inline const char *fm_last_error(void) {
    return fm_table_of_functions ? fm_table_of_functions->last_error()
                                 : "fm_import() has not succeeded in this source file";
}

/* For code that does not include Python.h, and is handed fermiac.capi.ADDRESS. */
static inline int fm_use(const void *address) {
    const fm_api *api = (const fm_api *)address;
    if (api == NULL || api->version < FM_API_VERSION) return FM_ERROR_VERSION;
    fm_table_of_functions = api;
    return FM_OK;
}

#ifdef Py_PYTHON_H
/* Returns 0, or -1 with a Python exception set. */
static inline int fm_import(void) {
    PyObject *module = PyImport_ImportModule("fermiac._capi");
    PyObject *capsule = module ? PyObject_GetAttrString(module, "CAPSULE") : NULL;
    const fm_api *api = capsule ? (const fm_api *)PyCapsule_GetPointer(capsule, "fm_api") : NULL;
    Py_XDECREF(capsule);
    Py_XDECREF(module);
    if (api == NULL) return -1;
    if (fm_use(api) == FM_OK) return 0;
    PyErr_Format(PyExc_ImportError,
                 "this module was built for version %d of fermiac's C interface, but the installed "
                 "fermiac has version %d; upgrade fermiac", FM_API_VERSION, (int)api->version);
    return -1;
}
#endif

#endif
