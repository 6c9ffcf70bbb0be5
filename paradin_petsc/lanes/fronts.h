// What the analysis of a pattern tells the factorization and the solves.
#include <stdint.h>

// A dense matrix of `order` rows and columns, whose first `pivots` are eliminated together.
// The rest, its Schur complement, is added to its parent.
typedef struct {
    int first, pivots, order; // its pivots are the unknowns from `first` on
    int parent, children;     // the parent of a root is -1
    int side;                 // of the two stacks, the one for its complement; its children's are on the other
    int64_t rows;             // where its part of `rows` and `in_parent` starts
    int64_t entries;          // likewise for `entries`
} Front;

// An entry of the matrix: its index among the values, and its row and column in its front.
typedef struct {
    int source, row, column;
} Entry;

typedef struct {
    int64_t size, count;  // of the unknowns, and of the fronts
    int64_t triangle;     // the entries of L, and of U, off the diagonal
    int64_t largest;      // order of a front
    int64_t panel, stack; // the most entries in the pivot rows of a front, and on a stack
    double flops;
    int *number;          // of each of the caller's unknowns
    Front *fronts;        // children before parents, and then one that only marks the ends
    int *rows, *in_parent; // the unknown in each row of a front, and the parent's row for it
    Entry *entries;
} Analysis;

// The most entries by which a vector reaches past the last that it is meant for.
enum { SPARE = 7 };
