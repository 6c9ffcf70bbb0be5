// The passes over a level that Newton makes in every update, fused. passes.py has the same in NumPy.
#include <math.h>
#include <stdint.h>
#include <string.h>

#define EACH(i, first, stop) _Pragma("omp simd") for (int64_t i = first; i < stop; i++)

enum { STRIP = 512 }; // values that stay in the nearest cache while several rows are added to them

static inline double larger(double a, double b) { return a > b ? a : b; }
static inline double smaller(double a, double b) { return a < b ? a : b; }

// out = keep x_0 + the sum of weights[k - 1] (x_k - x_0), where x_k is the k-th row before `latest`.
// Each pass takes three terms. One that is missing is x_0 - x_0.
void combine(int64_t size, double *out, const double *latest, double keep, int count, const double *weights) {
    const double *kept = latest;
    do {
        const double *x[] = {latest, latest, latest};
        double w[] = {0, 0, 0};
        for (int terms = 0; count > 0 && terms < 3; count--) {
            if (weights[count - 1] == 0) continue;
            x[terms] = latest - count * size;
            w[terms++] = weights[count - 1];
        }
        EACH(i, 0, size) {
            double sum = w[0] * (x[0][i] - latest[i]) + w[1] * (x[1][i] - latest[i]) + w[2] * (x[2][i] - latest[i]);
            out[i] = sum + keep * kept[i];
        }
        while (count > 0 && weights[count - 1] == 0) count--;
        kept = out;
        keep = 1;
    } while (count > 0);
}

// The largest of_move |u - before| + of_size |u| in each field. The `labels` repeat with this `period`,
// and `maxima` has room for one period.
void field_scales(int64_t size, const double *u, const double *before, double of_move, double of_size,
                  const int *labels, int period, double *restrict maxima, double *scales) {
    EACH(i, 0, period) maxima[i] = 0;
    for (int64_t first = 0; first < size; first += period, u += period, before += period) {
        int64_t length = first + period < size ? period : size - first;
        EACH(i, 0, length) maxima[i] = larger(of_move * fabs(u[i] - before[i]) + of_size * fabs(u[i]), maxima[i]);
    }
    for (int64_t i = 0; i < period; i++)
        if (__builtin_expect(maxima[i] > scales[labels[i]], 0)) scales[labels[i]] = maxima[i];
}

// Gives each unknown its field's scale.
void spread(int64_t size, const double *scales, const int *labels, int period, double *restrict out) {
    EACH(i, 0, period) out[i] = scales[labels[i]];
    for (int64_t done = period; done < size; done *= 2)
        memcpy(out + done, out, (2 * done < size ? done : size - done) * sizeof(double));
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
