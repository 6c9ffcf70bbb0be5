// The arithmetic of the kernel. It is compiled once for each value of these:
//   WIDTH  doubles in a vector: 8, 4 or 2
//   PARTS  doubles in a number: 1, or 2 for complex ones
//   LANES  matrices side by side: 1, or as many as fill a vector
#include <string.h>

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 8") for

typedef double vector __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));

// One place of a matrix or a vector, in every lane.
typedef struct {
    double part[LANES * PARTS];
} entry;

// The entries in a vector. With one lane, a vector runs along a row.
enum { STEP = WIDTH / (LANES * PARTS) };

#if WIDTH == 8
#define EACH(f) (vector){f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7)}
#elif WIDTH == 4
#define EACH(f) (vector){f(0), f(1), f(2), f(3)}
#else
#define EACH(f) (vector){f(0), f(1)}
#endif

// The vector that starts at an entry.
#define AT(place) (*(vector *)(place))

INLINE vector repeated(const double *values, const int count) {
#define IN_TURN(i) values[i % count]
    if (count == WIDTH) return AT(values);
    return EACH(IN_TURN);
}

// One entry, as often as it fits in a vector, and back.
INLINE vector get(const entry *place) { return repeated(place->part, LANES * PARTS); }

INLINE void put(entry *place, vector value) {
    if (STEP == 1) AT(place) = value;
    else UNROLLED (int i = 0; i < PARTS; i++) place->part[i] = value[i];
}

// sum - a b
INLINE vector less(vector sum, vector a, vector b) {
#define REAL(i) a[i & ~1]
#define IMAGINARY(i) a[i | 1]
#define SWAPPED(i) b[i ^ 1]
#define SIGN(i) (i & 1 ? 1 : -1)
    if (PARTS == 1) return sum - a * b;
    return sum - EACH(REAL) * b - (EACH(IMAGINARY) * EACH(SIGN)) * EACH(SWAPPED);
}

INLINE vector times(vector a, vector b) {
    if (PARTS == 1) return a * b;
    return -less((vector){0}, a, b);
}

INLINE vector inverse(vector a) {
    if (PARTS == 1) return 1 / a;
#define SIZE(i) __builtin_fabs(a[i]) + __builtin_fabs(a[i ^ 1])
    vector scale = 1 / EACH(SIZE), b = a * scale; // or the squares could overflow
    return -EACH(SIGN) * b * scale / (b * b + EACH(SWAPPED) * EACH(SWAPPED));
}

// The sum of the entries in a vector, in the place of each.
INLINE vector summed(vector a) {
#define ACROSS_4(i) a[(i ^ 4) % WIDTH]
#define ACROSS_2(i) a[(i ^ 2) % WIDTH]
#define ACROSS_1(i) a[i ^ 1]
    if (STEP > 1 && WIDTH > 4) a += EACH(ACROSS_4);
    if (STEP > 1 && WIDTH > 2) a += EACH(ACROSS_2);
    if (STEP > 1 && PARTS == 1) a += EACH(ACROSS_1);
    return a;
}

// Turns LANES entries into the LANES numbers of each lane.
INLINE void transpose(vector *block) {
#define FIRST(i) (i & gap * PARTS ? b[i ^ gap * PARTS] : a[i])
#define SECOND(i) (i & gap * PARTS ? b[i] : a[i ^ gap * PARTS])
    UNROLLED (int gap = 1; gap < LANES; gap *= 2)
        UNROLLED (int row = 0; row < LANES; row++) {
            if (row & gap) continue;
            vector a = block[row], b = block[row + gap];
            block[row] = EACH(FIRST), block[row + gap] = EACH(SECOND);
        }
}
