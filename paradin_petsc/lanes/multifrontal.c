// A = L D U by the multifrontal method, and its solves, for one matrix in each vector lane. Lanes never mix.
// See I. S. Duff and J. K. Reid, The multifrontal solution of unsymmetric sets of linear equations (1984).
//
// The factors are L, U and 1 / D, each after SPARE entries. Each pivot has a strip of L, its column, and a
// strip of U, its row, of one shape. So a transposed solve only exchanges L and U.
#include "fronts.h"
#include "vectors.h"

enum {
    TILE_ROWS = 4, TILE_VECTORS = WIDTH == 8 ? 4 : 2, // their sums stay in registers
    TILE_DEPTH = 64,                                  // pivots whose part of a tile's columns stays in cache
    GROUP = 4,                                        // pivots that a solve takes at a time
    AHEAD = 1024 * LANES,                             // doubles by which it asks for the factors in advance
};

// A front at work. Its pivots' columns are stored as rows, so that all loops run along rows.
typedef struct {
    int pivots, order;
    int64_t stride, complement_stride;
    entry *columns, *rows, *complement;
} Dense;

INLINE int smaller(int a, int b) { return a < b ? a : b; }

// A row of a front ends with zeros, so that a vector may reach past its last entry.
INLINE int64_t stride_of(int length) { return length + STEP - 1; }

enum { LOWER, UPPER, DIAGONAL };
INLINE int64_t start_of(const Analysis *a, int part) { return SPARE + part * (a->triangle + SPARE); }

INLINE void update_tile(entry *c, int64_t c_stride, const entry *a, const entry *b, int64_t stride, int depth,
                        const int rows, const int vectors) {
    vector sums[TILE_ROWS][TILE_VECTORS];
    UNROLLED (int i = 0; i < rows; i++)
        UNROLLED (int j = 0; j < vectors; j++) sums[i][j] = AT(c + i * c_stride + j * STEP);
    for (int d = 0; d < depth; d++, a += stride, b += stride)
        UNROLLED (int i = 0; i < rows; i++)
            UNROLLED (int j = 0; j < vectors; j++) sums[i][j] = less(sums[i][j], get(a + i), AT(b + j * STEP));
    UNROLLED (int i = 0; i < rows; i++)
        UNROLLED (int j = 0; j < vectors; j++) AT(c + i * c_stride + j * STEP) = sums[i][j];
}

INLINE void update_columns(entry *c, int64_t c_stride, const entry *a, const entry *b, int64_t stride, int depth,
                           int rows, const int vectors) {
    int i = 0;
    for (; i + TILE_ROWS <= rows; i += TILE_ROWS)
        update_tile(c + i * c_stride, c_stride, a + i, b, stride, depth, TILE_ROWS, vectors);
    for (; i < rows; i++) update_tile(c + i * c_stride, c_stride, a + i, b, stride, depth, 1, vectors);
}

// c -= a^T b, where a and b have `depth` rows. If `upper`, c is not needed below its diagonal.
static void update(entry *c, int64_t c_stride, const entry *a, const entry *b, int64_t stride, int depth, int rows,
                   int columns, int upper) {
    for (; depth > 0; depth -= TILE_DEPTH, a += TILE_DEPTH * stride, b += TILE_DEPTH * stride)
        for (int j = 0, span; j < columns; j += span) {
            span = j + (TILE_VECTORS - 1) * STEP < columns ? TILE_VECTORS * STEP : STEP;
            int needed = upper ? smaller(rows, j + span) : rows, deep = smaller(depth, TILE_DEPTH);
            if (span > STEP) update_columns(c + j, c_stride, a, b + j, stride, deep, needed, TILE_VECTORS);
            else update_columns(c + j, c_stride, a, b + j, stride, deep, needed, 1);
        }
}

// Eliminates the pivots from `first` to before `stop` from one another, by halves.
// It leaves L in `columns`, and D U in `rows` with 1 / D on the diagonal.
static void eliminate(const Dense *f, int first, int stop) {
    int64_t stride = f->stride;
    if (stop - first == 1) {
        entry *pivot = f->rows + first * (stride + 1), *column = f->columns + first * stride;
        vector factor = inverse(get(pivot));
        put(pivot, factor);
        for (int i = stop; i < f->order; i += STEP) AT(column + i) = times(factor, AT(column + i));
        return;
    }
    int half = (stop - first) / 2, middle = first + (half > TILE_ROWS ? half / TILE_ROWS * TILE_ROWS : half);
    int64_t done = first * stride + middle, corner = middle * (stride + 1);
    int depth = middle - first, rows = stop - middle, columns = f->order - middle;
    eliminate(f, first, middle);
    update(f->rows + corner, stride, f->columns + done, f->rows + done, stride, depth, rows, columns, 1);
    update(f->columns + corner, stride, f->rows + done, f->columns + done, stride, depth, rows, columns, 1);
    eliminate(f, middle, stop);
}

INLINE void add(entry *sum, const entry *term) {
    if (STEP == 1) AT(sum) += AT(term);
    else UNROLLED (int i = 0; i < PARTS; i++) sum->part[i] += term->part[i];
}

// Adds a child's complement, whose rows are the rows `to` of this front.
static void add_child(const Dense *f, const entry *child, int order, const int *to) {
    int64_t stride = stride_of(order);
    int split = 0;
    for (; split < order && to[split] < f->pivots; split++) {
        entry *row = f->rows + to[split] * f->stride;
        for (int j = split; j < order; j++) add(row + to[j], child + split * stride + j);
    }
    for (int i = 1; i < order; i++)
        for (int j = 0; j < smaller(i, split); j++)
            add(f->columns + to[j] * f->stride + to[i], child + i * stride + j);
    for (int i = split; i < order; i++) {
        entry *row = f->complement + (to[i] - f->pivots) * f->complement_stride;
        for (int j = split; j < order; j++) add(row + (to[j] - f->pivots), child + i * stride + j);
    }
}

static void add_values(const Dense *f, const Entry *e, const Entry *stop, const double *const *values) {
    for (; e < stop; e++) {
        entry *place = e->row <= e->column ? f->rows + e->row * f->stride + e->column
                                           : f->columns + e->column * f->stride + e->row;
#define VALUE(i) values[i / PARTS % LANES][(int64_t)e->source * PARTS + i % PARTS]
        put(place, get(place) + EACH(VALUE));
    }
}

// Where the factors go: side by side into arrays[0], or else each of `apart` lanes into an array of its own.
typedef struct {
    double *const *arrays;
    int apart;
} Target;

// It may write up to SPARE entries too many, which the next strip writes over.
INLINE void store(Target target, int64_t at, const entry *strip, int length) {
    if (LANES == 1 || !target.apart) {
        for (int i = 0; i < length; i += STEP) AT((entry *)target.arrays[0] + at + i) = AT(strip + i);
        return;
    }
    for (int i = 0; i < length; i += LANES) {
        vector block[LANES];
        UNROLLED (int lane = 0; lane < LANES; lane++) block[lane] = AT(strip + i + lane);
        transpose(block);
        UNROLLED (int lane = 0; lane < LANES; lane++)
            if (lane < target.apart) AT(target.arrays[lane] + (at + i) * PARTS) = block[lane];
    }
}

// `values` has the entries of each lane's matrix. `work` has room for two panels and two stacks,
// and `waiting` for the number of each front.
void factor(const Analysis *a, const double *const *values, double *const *factors, int apart, entry *work,
            int *waiting) {
    static const entry zeros[2 * SPARE];
    Target target = {factors, apart};
    entry *tops[] = {work + 2 * a->panel, work + 2 * a->panel + a->stack};
    int64_t stored = 0;
    for (int part = LOWER; part <= UPPER; part++) store(target, start_of(a, part) - SPARE, zeros, SPARE);
    for (const Front *front = a->fronts; front < a->fronts + a->count; front++) {
        int k = front->pivots, m = front->order, below = m - k;
        Dense f = {k, m, stride_of(m), stride_of(below), work, work + k * stride_of(m), tops[front->side]};
        tops[front->side] += below * f.complement_stride;
        memset(work, 0, (2 * k * f.stride + SPARE) * sizeof(entry));
        memset(f.complement, 0, below * f.complement_stride * sizeof(entry));
        add_values(&f, a->entries + front->entries, a->entries + front[1].entries, values);
        for (int c = 0; c < front->children; c++) {
            const Front *child = a->fronts + *--waiting;
            int64_t order = child->order - child->pivots;
            tops[child->side] -= order * stride_of(order);
            add_child(&f, tops[child->side], order, a->in_parent + child->rows + child->pivots);
        }
        eliminate(&f, 0, k);
        update(f.complement, f.complement_stride, f.columns + k, f.rows + k, f.stride, k, below, below, 0);
        for (int j = 0; j < k; stored += m - ++j) {
            entry *pivot = f.rows + j * (f.stride + 1);
            vector factor = get(pivot);
            for (int i = 1; i < m - j; i += STEP) AT(pivot + i) = times(factor, AT(pivot + i));
            store(target, start_of(a, LOWER) + stored, f.columns + j * (f.stride + 1) + 1, m - j - 1);
            store(target, start_of(a, UPPER) + stored, pivot + 1, m - j - 1);
            f.columns[j] = *pivot;
        }
        store(target, start_of(a, DIAGONAL) + front->first, f.columns, k);
        if (front->parent >= 0) *waiting++ = front - a->fronts;
    }
}

// In the solves, an entry of the factors has `size` doubles: those of all lanes, or of one that all share.
// A vector is counted from the end of a front, so the first may begin in the strip before.
INLINE vector coefficient(const double *strip, int i, const int size) { return repeated(strip + i * size, size); }

INLINE vector coefficients(const double *strip, int i, const int size) {
    if (size == LANES * PARTS) return AT(strip + i * size);
    return coefficient(strip, i, size);
}

// The strips of `count` pivots from `j` on, each indexed by the rows of the front. Returns the next strip.
INLINE const double *find_strips(const double **strips, const double *first, int j, int m, const int count,
                                 const int size) {
    UNROLLED (int p = 0; p < count; p++) strips[p] = first - (j + p + 1) * size, first += (m - j - p - 1) * size;
    return first;
}

// Solves for `count` pivots from `j` on, and takes their terms off the `sums` of the later rows.
INLINE const double *forward_group(const double *first, entry *own, entry *sums, int j, int m, const int count,
                                   const int size) {
    const double *strips[GROUP], *next = find_strips(strips, first, j, m, count, size);
    vector known[GROUP];
    UNROLLED (int p = 0; p < count; p++) {
        known[p] = get(own + j + p) + get(sums + j + p);
        UNROLLED (int q = 0; q < p; q++) known[p] = less(known[p], known[q], coefficient(strips[q], j + p, size));
        put(own + j + p, known[p]);
    }
    for (int i = m - (m - j - count + STEP - 1) / STEP * STEP; i < m; i += STEP) {
        vector sum = AT(sums + i);
        UNROLLED (int p = 0; p < count; p++) __builtin_prefetch(strips[p] + i * size + AHEAD);
        UNROLLED (int p = 0; p < count; p++) sum = less(sum, known[p], coefficients(strips[p], i, size));
        AT(sums + i) = sum;
    }
    return next;
}

// The same backwards, from the `end` of their strips. `known` is zero before the rows that are solved.
INLINE const double *backward_group(const double *end, const double *diagonal, entry *own, entry *known, int j, int m,
                                    const int count, const int size) {
    const double *strips[GROUP], *first = end - (count * (m - j) - count * (count + 1) / 2) * size;
    vector sums[GROUP] = {{0}};
    find_strips(strips, first, j, m, count, size);
    for (int i = m - STEP; i + STEP > j + count; i -= STEP)
        UNROLLED (int p = 0; p < count; p++) {
            __builtin_prefetch(strips[p] + i * size - AHEAD);
            sums[p] = less(sums[p], AT(known + i), coefficients(strips[p], i, size));
        }
    UNROLLED (int p = count - 1; p >= 0; p--) {
        sums[p] = summed(sums[p]) + times(get(own + j + p), coefficient(diagonal, j + p, size));
        UNROLLED (int q = count - 1; q > p; q--)
            sums[p] = less(sums[p], sums[q], coefficient(strips[p], j + q, size));
        put(own + j + p, sums[p]);
        put(known + j + p, sums[p]);
    }
    return first;
}

INLINE void substitute(const Analysis *a, const double *factors, int transposed, entry *x, entry *end, const int size) {
    const double *lower = factors + start_of(a, transposed ? UPPER : LOWER) * size;
    const double *upper = factors + (start_of(a, transposed ? LOWER : UPPER) + a->triangle) * size;
    for (const Front *f = a->fronts; f < a->fronts + a->count; f++) {
        int k = f->pivots, m = f->order, j = 0;
        const int *rows = a->rows + f->rows;
        entry *sums = end - m, *own = x + f->first;
        for (int i = m - STEP; i + STEP > 0; i -= STEP) AT(sums + i) = (vector){0};
        for (; j + GROUP <= k; j += GROUP) lower = forward_group(lower, own, sums, j, m, GROUP, size);
        if (k & 2) lower = forward_group(lower, own, sums, j, m, 2, size);
        if (k & 1) lower = forward_group(lower, own, sums, k - 1, m, 1, size);
        for (int i = k; i < m; i++) add(x + rows[i], sums + i);
    }
    for (const Front *f = a->fronts + a->count; f-- > a->fronts;) {
        int k = f->pivots, m = f->order, j = k - k % GROUP;
        const int *rows = a->rows + f->rows;
        const double *diagonal = factors + (start_of(a, DIAGONAL) + f->first) * size;
        entry *known = end - m, *own = x + f->first;
        for (int i = k - STEP; STEP > 1 && i + 2 * STEP > 0; i -= STEP) AT(known + i) = (vector){0};
        for (int i = k; i < m; i++) known[i] = x[rows[i]];
        if (k & 1) upper = backward_group(upper, diagonal, own, known, k - 1, m, 1, size);
        if (k & 2) upper = backward_group(upper, diagonal, own, known, j, m, 2, size);
        while ((j -= GROUP) >= 0) upper = backward_group(upper, diagonal, own, known, j, m, GROUP, size);
    }
}

// Solves for `count` consecutive right-hand sides. Each has the factors in its own lane,
// or else all have the `shared` factors of one lane. `work` has room for a level and a front, up to its aligned `end`.
void solve(const Analysis *a, const double *factors, int shared, int transposed, const double *rhs,
           double *solutions, int count, entry *work, entry *end) {
    for (int64_t i = 0; i < a->size; i++)
        UNROLLED (int p = 0; p < LANES * PARTS; p++)
            work[a->number[i]].part[p] = p / PARTS < count ? rhs[(p / PARTS * a->size + i) * PARTS + p % PARTS] : 0;
    if (LANES > 1 && shared) substitute(a, factors, transposed, work, end, PARTS);
    else substitute(a, factors, transposed, work, end, LANES * PARTS);
    for (int64_t i = 0; i < a->size; i++)
        UNROLLED (int p = 0; p < LANES * PARTS; p++)
            if (p / PARTS < count)
                solutions[(p / PARTS * a->size + i) * PARTS + p % PARTS] = work[a->number[i]].part[p];
}
