// The passes over a level that Newton makes in every update, fused. passes.py has the same in NumPy.
#include <math.h>
#include <stdint.h>

#define EACH(i, first, stop) _Pragma("omp simd") for (int64_t i = first; i < stop; i++)

enum { STRIP = 512 }; // values that stay in the nearest cache while several rows are added to them

static inline double larger(double a, double b) { return a > b ? a : b; }
static inline double smaller(double a, double b) { return a < b ? a : b; }

// out = keep x_0 + the sum of weights[k - 1] (x_k - x_0), where x_k is the k-th row before `latest`.
void combine(int64_t size, double *restrict out, const double *latest, double keep, int count,
             const double *weights) {
    for (int64_t first = 0; first < size; first += STRIP) {
        int64_t stop = first + STRIP < size ? first + STRIP : size;
        EACH(i, first, stop) out[i] = 0;
        for (int k = count; k > 0; k--) {
            const double *row = latest - k * size, weight = weights[k - 1];
            if (weight != 0) EACH(i, first, stop) out[i] += weight * (row[i] - latest[i]);
        }
        if (keep != 0) EACH(i, first, stop) out[i] += keep * latest[i];
    }
}

// The largest of_move |u - before| + of_size |u| in each field. Without `labels` there is one field.
void field_scales(int64_t size, const double *u, const double *before, double of_move, double of_size,
                  const int *labels, double *scales) {
    if (!labels) {
        double scale = *scales;
#pragma omp simd reduction(max : scale)
        for (int64_t i = 0; i < size; i++)
            scale = larger(scale, of_move * fabs(u[i] - before[i]) + of_size * fabs(u[i]));
        *scales = scale;
        return;
    }
    for (int64_t i = 0; i < size; i++) {
        double own = of_move * fabs(u[i] - before[i]) + of_size * fabs(u[i]);
        if (__builtin_expect(own > scales[labels[i]], 0)) scales[labels[i]] = own;
    }
}

// Gives each unknown its field's scale.
void spread(int64_t size, const double *scales, const int *labels, double *restrict out) {
    if (labels) EACH(i, 0, size) out[i] = scales[labels[i]];
    else EACH(i, 0, size) out[i] = *scales;
}

// Lowers `allowed` to its `share`, but not below the scale of the unknown itself.
void tighten(int64_t size, const double *u, const double *before, double of_move, double of_size,
             const double *share, double least, double *restrict allowed) {
    EACH(i, 0, size) {
        double own = of_move * fabs(u[i] - before[i]) + of_size * fabs(u[i]);
        allowed[i] = smaller(allowed[i], share[i] * allowed[i] + own + least);
    }
}

// Three maxima and three sums, as passes.py describes them. A row has no mass where `inverse_mass` is 0.
void measure(int64_t size, const double *update, const double *residual, const double *inverse_mass,
             const double *allowed, double *found) {
    double largest = 0, squares = 0, bound = 0, bound_squares = 0, massless = 0, residual_squares = 0;
#pragma omp simd reduction(max : largest, bound, massless) reduction(+ : squares, bound_squares, residual_squares)
    for (int64_t i = 0; i < size; i++) {
        double weight = 1 / allowed[i], change = fabs(update[i]) * weight, left = fabs(residual[i]);
        double by_mass = left * inverse_mass[i] * weight;
        largest = larger(largest, change);
        bound = larger(bound, by_mass);
        massless = larger(massless, inverse_mass[i] == 0 ? left : 0);
        squares += change * change;
        bound_squares += by_mass * by_mass;
        residual_squares += left * left;
    }
    found[0] = largest, found[1] = bound, found[2] = massless;
    found[3] = squares, found[4] = bound_squares, found[5] = residual_squares;
}

// Adds to each of `count` rows its point on the straight line from `start`, before the first, to `end`.
void add_ramp(int64_t size, double *restrict rows, int count, const double *start, const double *end) {
    for (int64_t first = 0; first < size; first += STRIP) {
        int64_t stop = first + STRIP < size ? first + STRIP : size;
        for (int k = 0; k < count; k++) {
            double share = (k + 1.0) / count, *row = rows + k * size;
            EACH(i, first, stop) row[i] += (1 - share) * start[i] + share * end[i];
        }
    }
}
