// The symbolic phase of a multifrontal LU with pivots on the diagonal. It depends on the pattern alone.
// See J. W. H. Liu, The multifrontal method for sparse matrix solution, SIAM Review 34 (1992).
#include <stdlib.h>

#include "fronts.h"

// A child joins its parent if that adds few zeros to a front of few pivots, or leaves a small share of zeros.
enum { FEW_ZEROS = 16, FEW_PIVOTS = 8 };
static const double ZERO_SHARE = 0.04;

// The elimination tree of A + A^T. Unknowns are numbered by their place in the given ordering.
typedef struct {
    int size;
    int *place;           // of each of the caller's unknowns
    int *start, *earlier; // the neighbours of each unknown that come before it
    int *parent, *below;  // `below` counts the entries of L under the diagonal
    int *top, *pivots;    // the last unknown of its front, and at that one the front's pivots
    int *renumbered;      // its place once the fronts are in postorder
    int *front;           // by the new number
    int *mark, *next;     // scratch
} Tree;

static int smaller(int a, int b) { return a < b ? a : b; }
static int64_t larger(int64_t a, int64_t b) { return a > b ? a : b; }
static int64_t triangle(int64_t pivots, int64_t below) { return pivots * (pivots - 1) / 2 + pivots * below; }

static void list_neighbours(Tree *t, const int *indptr, const int *indices) {
    for (int i = 0; i < t->size; i++)
        for (int e = indptr[i]; e < indptr[i + 1]; e++) t->start[larger(t->place[i], t->place[indices[e]])]++;
    for (int i = 0; i < t->size; i++) t->start[i + 1] += t->start[i];
    for (int i = 0; i < t->size; i++)
        for (int e = indptr[i]; e < indptr[i + 1]; e++) {
            int row = t->place[i], column = t->place[indices[e]];
            t->earlier[--t->start[larger(row, column)]] = smaller(row, column);
        }
}

// Row i of L has an entry in every column on the paths from its earlier neighbours up to i.
static void grow_tree(Tree *t) {
    for (int i = 0; i < t->size; i++) {
        t->parent[i] = -1;
        t->mark[i] = i;
        for (int e = t->start[i]; e < t->start[i + 1]; e++)
            for (int j = t->earlier[e]; t->mark[j] != i; j = t->parent[j]) {
                t->mark[j] = i;
                t->below[j]++;
                if (t->parent[j] < 0) t->parent[j] = i;
            }
    }
}

// Merges columns into fronts, as relaxed supernodes, and returns the number of fronts.
static int merge_fronts(Tree *t, int64_t *nonzeros) {
    int count = 0;
    for (int j = 0; j < t->size; j++) t->pivots[j] = 1, nonzeros[j] = t->below[j];
    for (int j = 0; j < t->size; j++) {
        int p = t->parent[j];
        t->top[j] = j;
        if (p < 0) continue;
        int64_t stored = triangle(t->pivots[j] + t->pivots[p], t->below[p]);
        int64_t added = (int64_t)t->pivots[j] * (t->pivots[p] + t->below[p] - t->below[j]);
        if (added <= FEW_ZEROS && t->pivots[j] + t->pivots[p] <= FEW_PIVOTS) t->top[j] = p;
        if (!added || stored - nonzeros[j] - nonzeros[p] <= ZERO_SHARE * stored) t->top[j] = p;
        if (t->top[j] == p) t->pivots[p] += t->pivots[j], nonzeros[p] += nonzeros[j];
    }
    for (int j = t->size - 1; j >= 0; j--) count += t->top[j] == j, t->top[j] = t->top[t->top[j]];
    return count;
}

// Gives each subtree a run of unknowns, with the pivots of its own front at the end.
static void number_in_postorder(Tree *t) {
    int *subtree = t->mark, *free_end = t->next, roots_end = t->size;
    for (int j = 0; j < t->size; j++) subtree[j] = 1;
    for (int j = 0; j < t->size; j++)
        if (t->parent[j] >= 0) subtree[t->parent[j]] += subtree[j];
    int *next_pivot = t->front; // not in use yet
    for (int j = t->size - 1; j >= 0; j--) {
        if (t->top[j] != j) continue;
        int *end = t->parent[j] < 0 ? &roots_end : &free_end[t->top[t->parent[j]]];
        next_pivot[j] = free_end[j] = *end - t->pivots[j];
        *end -= subtree[j];
    }
    for (int j = 0; j < t->size; j++) t->renumbered[j] = next_pivot[t->top[j]]++;
}

// Makes the fronts, and leaves in `next` the old place of each new number.
static void describe_fronts(Analysis *a, Tree *t, const int *given) {
    int *old = t->next, count = 0;
    for (int j = 0; j < t->size; j++) old[t->renumbered[j]] = j, a->number[given[j]] = t->renumbered[j];
    for (int i = 0; i < t->size; i++) t->front[i] = count, count += t->top[old[i]] == old[i];
    for (int i = 0; i < t->size; i++) {
        int j = old[i];
        if (t->top[j] != j) continue;
        Front *f = &a->fronts[t->front[i]];
        f->pivots = t->pivots[j], f->order = t->pivots[j] + t->below[j], f->first = i + 1 - f->pivots;
        f->parent = t->parent[j] < 0 ? -1 : t->front[t->renumbered[t->parent[j]]];
        if (f->parent >= 0) a->fronts[f->parent].children++;
        f[1].rows = f->rows + f->order;
    }
}

// The same walk as in grow_tree, from front to front. It meets the rows of each in rising order.
static void list_rows(Analysis *a, Tree *t) {
    const int *old = t->next;
    int *filled = t->mark;
    for (int s = 0; s < a->count; s++) filled[s] = 0;
    for (int i = 0; i < t->size; i++) {
        a->rows[a->fronts[t->front[i]].rows + filled[t->front[i]]++] = i;
        for (int e = t->start[old[i]]; e < t->start[old[i] + 1]; e++) {
            int s = t->front[t->renumbered[t->earlier[e]]];
            for (; a->rows[a->fronts[s].rows + filled[s] - 1] != i; s = a->fronts[s].parent)
                a->rows[a->fronts[s].rows + filled[s]++] = i;
        }
    }
}

// Sorts the entries by front, and turns the numbers of unknowns into rows of fronts.
static void place_entries(Analysis *a, Tree *t, const int *indptr, const int *indices) {
    int *number = a->number, *row_of = t->mark;
    for (int i = 0; i < t->size; i++)
        for (int e = indptr[i]; e < indptr[i + 1]; e++)
            a->fronts[t->front[smaller(number[i], number[indices[e]])]].entries++;
    for (int s = 0; s < a->count; s++) a->fronts[s + 1].entries += a->fronts[s].entries;
    for (int i = 0; i < t->size; i++)
        for (int e = indptr[i]; e < indptr[i + 1]; e++) {
            int row = number[i], column = number[indices[e]];
            a->entries[--a->fronts[t->front[smaller(row, column)]].entries] = (Entry){e, row, column};
        }
    int *waiting = t->front, waits = 0; // the fronts whose parent is still to come
    for (int s = 0; s < a->count; s++) {
        const Front *f = &a->fronts[s];
        for (int i = 0; i < f->order; i++) row_of[a->rows[f->rows + i]] = i;
        for (Entry *e = a->entries + f->entries; e < a->entries + f[1].entries; e++)
            e->row = row_of[e->row], e->column = row_of[e->column];
        for (int c = 0; c < f->children; c++) {
            const Front *child = &a->fronts[waiting[--waits]];
            for (int64_t i = child->rows + child->pivots; i < child[1].rows; i++) a->in_parent[i] = row_of[a->rows[i]];
        }
        if (f->parent >= 0) waiting[waits++] = s;
    }
}

// Finds the sizes of the factors and of the work space.
static void measure(Analysis *a, int64_t *of_children) {
    int64_t height[2] = {0, 0};
    for (Front *f = a->fronts + a->count - 1; f >= a->fronts; f--) {
        f->side = f->parent >= 0 && !a->fronts[f->parent].side;
        of_children[f - a->fronts] = 0;
    }
    for (int s = 0; s < a->count; s++) {
        const Front *f = &a->fronts[s];
        int64_t below = f->order - f->pivots, complement = below * (below + SPARE);
        a->triangle += triangle(f->pivots, below);
        for (int64_t rest = below; rest < f->order; rest++) a->flops += 2.0 * rest * rest;
        a->largest = larger(a->largest, f->order);
        a->panel = larger(a->panel, (int64_t)f->pivots * (f->order + SPARE) + SPARE);
        a->stack = larger(a->stack, height[f->side] += complement);
        height[!f->side] -= of_children[s];
        if (f->parent >= 0) of_children[f->parent] += complement;
    }
}

void free_analysis(Analysis *a) {
    if (a) free(a->number), free(a->fronts), free(a->rows), free(a->entries);
    free(a);
}

static int fill(Analysis *a, Tree *t, int64_t *sums, const int *indptr, const int *indices, const int *order) {
    for (int j = 0; j < t->size; j++) t->place[order[j]] = j;
    list_neighbours(t, indptr, indices);
    grow_tree(t);
    a->size = t->size, a->count = merge_fronts(t, sums);
    number_in_postorder(t);
    a->number = calloc(t->size + 1, sizeof(int));
    a->fronts = calloc(a->count + 1, sizeof(Front));
    a->entries = calloc(indptr[t->size] + 1, sizeof(Entry));
    if (!a->number || !a->fronts || !a->entries) return 0;
    describe_fronts(a, t, order);
    int64_t rows = a->fronts[a->count].rows;
    if (!(a->rows = calloc(2 * rows + 1, sizeof(int)))) return 0;
    a->in_parent = a->rows + rows;
    list_rows(a, t);
    place_entries(a, t, indptr, indices);
    measure(a, sums);
    return 1;
}

// The pattern is in compressed rows, and `order` lists the unknowns as they are to be eliminated.
// Returns NULL if memory is short.
Analysis *analyse(int size, const int *indptr, const int *indices, const int *order) {
    Tree t = {.size = size};
    int **arrays[] = {&t.place, &t.start, &t.parent, &t.below, &t.top, &t.pivots,
                      &t.renumbered, &t.front, &t.mark, &t.next, &t.earlier}; // the last is the long one
    size_t count = sizeof arrays / sizeof *arrays, length = (size_t)size + 1;
    int *scratch = calloc(count * length + indptr[size], sizeof(int));
    int64_t *sums = calloc(length, sizeof(int64_t));
    Analysis *a = calloc(1, sizeof(Analysis));
    for (size_t i = 0; scratch && i < count; i++) *arrays[i] = scratch + i * length;
    if (!(scratch && sums && a && fill(a, &t, sums, indptr, indices, order))) free_analysis(a), a = NULL;
    free(scratch), free(sums);
    return a;
}

// The most doubles that one vector instruction of this processor takes.
int vector_width(void) {
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx512f")) return 8;
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 4;
#endif
    return 2;
}
