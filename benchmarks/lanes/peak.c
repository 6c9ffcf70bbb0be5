// Prints the Gflop/s of one core on fused multiply-adds that touch no memory.
#include <stdio.h>
#include <time.h>

#if defined(__AVX512F__)
enum { WIDTH = 8 };
#elif defined(__AVX__)
enum { WIDTH = 4 };
#else
enum { WIDTH = 2 };
#endif
typedef double vector __attribute__((vector_size(8 * WIDTH)));
enum { CHAINS = 12, ROUNDS = 50000000 };

int main(int argc, char **argv) {
    vector sums[CHAINS], factor = (vector){0} + 0.5 / argc;
    for (int i = 0; i < CHAINS; i++) sums[i] = factor * (double)(i + argv[0][0]);
    clock_t start = clock();
    for (long round = 0; round < ROUNDS; round++)
#pragma GCC unroll 12
        for (int i = 0; i < CHAINS; i++) sums[i] = sums[i] * factor + factor;
    for (int i = 1; i < CHAINS; i++) sums[0] += sums[i];
    volatile vector kept = sums[0];
    printf("%g\n", 2e-9 * WIDTH * CHAINS * ROUNDS * CLOCKS_PER_SEC / (clock() - start));
    return kept[0] < 0;
}
