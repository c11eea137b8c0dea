/* A unit random walk in unit noise, and a rejection sampler, written wholly in C. */
#include <Python.h>
#include <fermiac.h>
#include <pthread.h>

#define CALLBACK(name) \
    int64_t name(int64_t n, const double *x, int64_t n_in, double *out, int64_t n_out, \
                 fm_rng *rng, void *data)
#define LOG_NORMAL(z) (-0.5 * (z) * (z) - 0.9189385332046727)

CALLBACK(start) { return fm_normals(rng, out, n) ? -1 : n; }

CALLBACK(move) {
    if (fm_normals(rng, out, n)) return -1;
    for (int64_t i = 0; i < n; i++) out[i] += x[i * n_in];
    return n;
}

/* The density of the second entry of a point given the first, for observations and moves alike. */
CALLBACK(score) {
    for (int64_t i = 0; i < n; i++) out[i] = LOG_NORMAL(x[i * n_in + 1] - x[i * n_in]);
    return n;
}

CALLBACK(standard) {
    for (int64_t i = 0; i < n; i++) out[i] = LOG_NORMAL(x[i]);
    return n;
}

CALLBACK(above) {
    for (int64_t i = 0; i < n; i++) out[i] = x[i] > *(double *)data ? LOG_NORMAL(x[i]) : -INFINITY;
    return n;
}

typedef struct { fm_filter *filter; const double *y; int64_t first, end; int status; } Work;

static void *take_steps(void *argument) {
    Work *work = argument;
    for (int64_t t = work->first; t < work->end && !work->status; t++)
        work->status = fm_filter_step(work->filter, work->y + t, NULL, NULL);
    return NULL;
}

/* Called with the GIL, which it keeps while another thread takes all steps after the third. */
int filter(uint64_t seed, const double *y, int64_t n, double *total,
           double *paths, int64_t n_paths) {
    fm_model model = {1, start, move, score, score, NULL};
    fm_filter_options options = {5000, 1, 0, n, FM_SYSTEMATIC, 2, 0.5};
    Work work = {NULL, y, 0, 3, 0};
    fm_rng *rng;
    pthread_t thread;
    if (fm_rng_new(seed, &rng) || fm_filter_new(&model, &options, rng, &work.filter)) return -1;
    take_steps(&work);
    work.first = 3, work.end = n;
    if (pthread_create(&thread, NULL, take_steps, &work) || pthread_join(thread, NULL)) return -1;
    if (work.status) return work.status;
    return fm_filter_read(work.filter, total, NULL, NULL, NULL) ||
           fm_filter_smooth(work.filter, rng, paths, n_paths) || fm_release(work.filter) ||
           fm_release(rng);
}

int tail(uint64_t seed, double limit, double *out, int64_t n) {
    fm_rng *rng;
    fm_rejection *sampler;
    return fm_rng_new(seed, &rng) ||
           fm_rejection_new(above, start, standard, &limit, 1, 0, &sampler) ||
           fm_rejection_draw(sampler, rng, out, n) || fm_release(sampler) || fm_release(rng);
}

static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, "walk"};

PyMODINIT_FUNC PyInit_walk(void) { return fm_import() ? NULL : PyModule_Create(&module); }
