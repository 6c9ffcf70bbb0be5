// An LU without its small fill, and Richardson's iteration with it, for a right-hand side in each of LANES lanes.
// See Y. Saad, Iterative Methods for Sparse Linear Systems (2003), sections 10.4 and 11.6.
#include <math.h>
#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))

#if LANES == 1
typedef double lanes; // compilers keep a vector of one double out of the registers
#else
typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
#endif

typedef union {
    lanes all;
    double each[LANES];
} Lanes;

enum { BAND = 4096 }; // rows that are scheduled together, so that their unknowns stay in a near cache
enum { ABSENT, FILL, GIVEN };

// Compressed rows. If there is an `order`, it has the number of the row that is stored in each place.
typedef struct {
    int *starts, *columns;
    double *values;
    int *order;
} Rows;

// A is nearly (I + lower) D (I + upper).
typedef struct {
    int64_t size, capacity; // of each triangle
    Rows matrix, lower, upper;
    double *inverse_diagonal;
} Factors;

// The row that is being eliminated. Its columns are a sorted list, which begins at next[size] and ends with size.
typedef struct {
    int size, *next, *kinds;
    double *values;
} Row;

// Adds a column that lies after the column `from`.
INLINE void insert(Row row, int from, int column, int kind, double value) {
    while (row.next[from] < column) from = row.next[from];
    row.next[column] = row.next[from];
    row.next[from] = column;
    row.kinds[column] = kind;
    row.values[column] = value;
}

// Starts from row i of the matrix, without its zeros, and gives the sum of its entries.
static double load(Row row, Rows matrix, int i) {
    double sum = 0;
    int last = row.size;
    row.next[last] = row.size;
    for (int e = matrix.starts[i]; e < matrix.starts[i + 1]; e++) {
        if (matrix.values[e] == 0) continue;
        insert(row, last, matrix.columns[e], GIVEN, matrix.values[e]);
        last = matrix.columns[e];
        sum += matrix.values[e];
    }
    if (row.kinds[i] == ABSENT) insert(row, row.size, i, GIVEN, 0);
    return sum;
}

// Takes `multiple` times row k of the upper triangle from the row.
INLINE void subtract(Row row, Rows upper, int k, double multiple) {
    for (int e = upper.starts[k], from = k; e < upper.starts[k + 1]; from = upper.columns[e++]) {
        int column = upper.columns[e];
        if (row.kinds[column] == ABSENT) insert(row, from, column, FILL, 0);
        row.values[column] -= multiple * upper.values[e];
    }
}

// Writes the factors row by row, and returns whether they fit. Fill is dropped unless it exceeds the share `drop`
// of its row's sum, which is all that resists a smooth error. `work` has 2 size + 1 zeros.
int factor(const Factors *f, double drop, int *work, double *values) {
    Row row = {f->size, work + f->size, work, values};
    f->lower.starts[0] = f->upper.starts[0] = 0;
    for (int i = 0; i < row.size; i++) {
        double least = drop * fabs(load(row, f->matrix, i));
        f->lower.starts[i + 1] = f->lower.starts[i];
        f->upper.starts[i + 1] = f->upper.starts[i];
        for (int k = row.next[row.size]; k < row.size; k = row.next[k]) {
            int is_kept = row.kinds[k] == GIVEN || fabs(values[k]) > least;
            row.kinds[k] = ABSENT;
            if (k == i) f->inverse_diagonal[i] = 1 / values[i];
            if (k == i || !is_kept) continue;
            const Rows *triangle = k < i ? &f->lower : &f->upper;
            int place = triangle->starts[i + 1]++;
            if (place == f->capacity) return 0;
            triangle->columns[place] = k;
            triangle->values[place] = values[k] * f->inverse_diagonal[k < i ? k : i];
            if (k < i) subtract(row, f->upper, k, values[k]);
        }
    }
    return 1;
}

// Sorts `count` rows by their keys, which are below BAND. Equal ones keep their order.
static void sort(int *rows, int count, const int *keys) {
    int places[BAND + 1] = {0}, sorted[BAND];
    for (int r = 0; r < count; r++) places[keys[rows[r]] + 1]++;
    for (int key = 0; key < BAND; key++) places[key + 1] += places[key];
    for (int r = 0; r < count; r++) sorted[places[keys[rows[r]]]++] = rows[r];
    memcpy(rows, sorted, count * sizeof(int));
}

// Copies a triangle in wavefronts. The rows of one need none of each other, so the processor overlaps them,
// and rows of one length follow one another, so it foresees their loops. `keys` has a number for each row.
void schedule(int size, const Rows *from, const Rows *to, int is_upper, int *keys) {
    for (int first = 0; first < size; first += BAND) {
        int count = size - first < BAND ? size - first : BAND, *band = to->order + first;
        int lowest = is_upper ? size - first - count : first;
        for (int r = 0; r < count; r++) {
            int i = band[r] = is_upper ? size - 1 - first - r : first + r;
            int length = from->starts[i + 1] - from->starts[i];
            keys[i] = length < BAND ? length : BAND - 1;
        }
        sort(band, count, keys);
        for (int r = 0; r < count; r++) {
            int i = is_upper ? size - 1 - first - r : first + r;
            keys[i] = 0;
            for (int e = from->starts[i]; e < from->starts[i + 1]; e++) {
                int k = from->columns[e];
                if (k >= lowest && k < lowest + count && keys[k] >= keys[i]) keys[i] = keys[k] + 1;
            }
        }
        sort(band, count, keys);
    }
    to->starts[0] = 0;
    for (int r = 0; r < size; r++) {
        int start = from->starts[to->order[r]], length = from->starts[to->order[r] + 1] - start;
        to->starts[r + 1] = to->starts[r] + length;
        for (int e = 0; e < length; e++) {
            to->columns[to->starts[r] + e] = from->columns[start + e];
            to->values[to->starts[r] + e] = from->values[start + e];
        }
    }
}

// `sum` less the product of the r-th stored row and x.
INLINE lanes less_row(lanes sum, Rows rows, int64_t r, const lanes *x) {
    for (int e = rows.starts[r]; e < rows.starts[r + 1]; e++) sum -= rows.values[e] * x[rows.columns[e]];
    return sum;
}

// Takes from x the r-th stored row, as a column, times `known`.
INLINE void take_column(lanes *x, Rows rows, int64_t r, lanes known) {
    for (int e = rows.starts[r]; e < rows.starts[r + 1]; e++) x[rows.columns[e]] -= rows.values[e] * known;
}

INLINE void substitute(Factors f, lanes *y) {
    for (int64_t r = 0; r < f.size; r++) {
        int i = f.lower.order[r];
        y[i] = less_row(y[i], f.lower, r, y);
    }
    for (int64_t r = 0; r < f.size; r++) {
        int i = f.upper.order[r];
        y[i] = less_row(y[i] * f.inverse_diagonal[i], f.upper, r, y);
    }
}

INLINE void substitute_transposed(Factors f, lanes *y) {
    for (int64_t r = f.size - 1; r >= 0; r--) {
        int i = f.upper.order[r];
        take_column(y, f.upper, r, y[i]);
        y[i] *= f.inverse_diagonal[i];
    }
    for (int64_t r = f.size - 1; r >= 0; r--) take_column(y, f.lower, r, y[f.lower.order[r]]);
}

// Puts `count` consecutive vectors side by side. A spare lane repeats the first.
INLINE void to_lanes(int64_t size, const double *vectors, int count, lanes *x) {
    if (LANES == 1) memcpy(x, vectors, size * sizeof(double));
    for (int64_t i = 0; LANES > 1 && i < size; i++) {
        Lanes entry;
#pragma GCC unroll 8
        for (int lane = 0; lane < LANES; lane++) entry.each[lane] = vectors[(lane < count ? lane * size : 0) + i];
        x[i] = entry.all;
    }
}

INLINE void from_lanes(int64_t size, const lanes *x, int count, double *vectors) {
    for (int64_t i = 0; i < size; i++) {
        Lanes entry = {x[i]};
#pragma GCC unroll 8
        for (int lane = 0; lane < LANES; lane++)
            if (lane < count) vectors[lane * size + i] = entry.each[lane];
    }
}

// Solves for `count` consecutive right-hand sides. `work` has room for two levels in all lanes.
void solve(const Factors *factors, int iterations, int transposed, const double *rhs, double *solutions, int count,
           lanes *work) {
    const Factors f = *factors;
    lanes *x = LANES == 1 ? (lanes *)solutions : work + f.size;
    for (int iteration = 0; iteration < iterations; iteration++) {
        lanes *y = iteration ? work : x;
        to_lanes(f.size, rhs, count, y);
        for (int64_t i = 0; iteration && i < f.size; i++) {
            if (transposed) take_column(y, f.matrix, i, x[i]);
            else y[i] = less_row(y[i], f.matrix, i, x);
        }
        if (transposed) substitute_transposed(f, y);
        else substitute(f, y);
        for (int64_t i = 0; iteration && i < f.size; i++) x[i] += y[i];
    }
    if (LANES > 1) from_lanes(f.size, x, count, solutions);
}
