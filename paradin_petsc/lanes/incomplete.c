// An LU with no fill, and Richardson's iteration with it, for a right-hand side in each of LANES lanes.
// See Y. Saad, Iterative Methods for Sparse Linear Systems (2003), section 10.3.
#include <stdint.h>

#if LANES == 1
typedef double lanes; // compilers keep a vector of one double out of the registers
#else
typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
#endif

typedef union {
    lanes all;
    double each[LANES];
} Lanes;

typedef struct {
    const int *starts, *columns;
    const double *values;
} Rows;

// A is nearly (I + lower) D (I + upper).
typedef struct {
    int64_t size;
    Rows matrix, lower, upper;
    const double *inverse_diagonal;
} Factors;

// Turns `values` into lower, 1 / D and upper, in place. Columns are sorted, and `diagonal` has the place of each
// diagonal entry. `place` is work space for a number a column, all -1.
void factor(int size, const int *starts, const int *columns, const int *diagonal, double *values, int *place) {
    for (int i = 0; i < size; i++) {
        for (int e = starts[i]; e < starts[i + 1]; e++) place[columns[e]] = e;
        for (int e = starts[i]; e < diagonal[i]; e++) {
            int k = columns[e];
            for (int f = diagonal[k] + 1; f < starts[k + 1]; f++)
                if (place[columns[f]] >= 0) values[place[columns[f]]] -= values[e] * values[f];
            values[e] *= values[diagonal[k]];
        }
        values[diagonal[i]] = 1 / values[diagonal[i]];
        for (int e = diagonal[i] + 1; e < starts[i + 1]; e++) values[e] *= values[diagonal[i]];
        for (int e = starts[i]; e < starts[i + 1]; e++) place[columns[e]] = -1;
    }
}

// Each row waits for the one before, whose term therefore comes last.
static inline lanes less_upwards(lanes sum, Rows rows, int64_t i, const lanes *x) {
    for (int e = rows.starts[i]; e < rows.starts[i + 1]; e++) sum -= rows.values[e] * x[rows.columns[e]];
    return sum;
}

static inline lanes less_downwards(lanes sum, Rows rows, int64_t i, const lanes *x) {
    for (int e = rows.starts[i + 1] - 1; e >= rows.starts[i]; e--) sum -= rows.values[e] * x[rows.columns[e]];
    return sum;
}

// Solves for `count` consecutive right-hand sides. `work` has room for two levels in all lanes.
void solve(const Factors *factors, int iterations, const double *rhs, double *solutions, int count, lanes *work) {
    const Factors f = *factors;
    lanes *x = work, *correction = work + f.size;
    int64_t offsets[LANES]; // a spare lane repeats the first
    for (int lane = 0; lane < LANES; lane++) offsets[lane] = lane < count ? lane * f.size : 0;
    for (int iteration = 0; iteration < iterations; iteration++) {
        lanes *y = iteration ? correction : x;
        for (int64_t i = 0; i < f.size; i++) {
            Lanes residual;
#pragma GCC unroll 8
            for (int lane = 0; lane < LANES; lane++) residual.each[lane] = rhs[offsets[lane] + i];
            if (iteration) residual.all = less_upwards(residual.all, f.matrix, i, x);
            y[i] = less_upwards(residual.all, f.lower, i, y);
        }
        for (int64_t i = f.size - 1; i >= 0; i--) {
            Lanes sum = {less_downwards(y[i] * f.inverse_diagonal[i], f.upper, i, y)};
            y[i] = sum.all;
            if (iteration) sum.all = x[i] += sum.all;
            if (iteration + 1 < iterations) continue;
#pragma GCC unroll 8
            for (int lane = 0; lane < LANES; lane++) solutions[offsets[lane] + i] = sum.each[lane];
        }
    }
}
