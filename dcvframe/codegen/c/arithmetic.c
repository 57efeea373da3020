/* What the code of a tape calls. The type `real` sets the precision. */

#include <math.h>
#include <string.h>

#if SINGLE
#define MATH(name) name##f
#else
#define MATH(name) name
#endif

#ifdef __GNUC__
#define HELPER static inline __attribute__((unused, always_inline))
#else
#define HELPER static inline
#endif

#if defined(__clang__) || (defined(__GNUC__) && __GNUC__ >= 8)
#define UNROLLED _Pragma("GCC unroll 24")
#else
#define UNROLLED
#endif

/* For a long equation, in a library that must be ready soon. */
#if defined(HURRIED) && defined(__clang__)
#define AS_WRITTEN __attribute__((optnone, noinline))
#elif defined(HURRIED) && defined(__GNUC__)
#define AS_WRITTEN __attribute__((optimize("Og"), noinline))
#else
#define AS_WRITTEN
#endif

HELPER real larger(real a, real b) { return a < b ? b : a; }

HELPER real smaller(real a, real b) { return a > b ? b : a; }

HELPER int inside(int index, int last) { return (unsigned)index <= (unsigned)last ? index : last; }

#if SINGLE
/* To 1e-6: a Pade form for x / 2, and one doubling. */
HELPER real quick_tanh(real x)
{
    real s = x * x, p, q;
    if (s > 64) return x > 0 ? 1 : -1;
    p = x * ((s + 240) * s + 7920) * 42, q = ((s + 840) * s + 75600) * s + 665280;
    return 2 * p * q / (p * p + q * q);
}
#else
/* To 1e-13, with one division and no branch: a Pade form for x / 8, then three doublings. */
HELPER real quick_tanh(real x)
{
    real y = smaller(larger(x, -19), 19) / 8, s = y * y;
    real p = y * (10395 + s * (1260 + s * 21)), q = 10395 + s * (4725 + s * (210 + s));
    real p2 = 2 * p * q, q2 = p * p + q * q;
    real p4 = 2 * p2 * q2, q4 = p2 * p2 + q2 * q2;
    return 2 * p4 * q4 / (p4 * p4 + q4 * q4);
}
#endif

/* A product keeps a block of sums in registers. Left to itself, gcc vectorises the wrong axis. */
#if defined(__GNUC__) && defined(__AVX__)
typedef real lanes __attribute__((vector_size(32)));
#elif defined(__GNUC__) && (defined(__SSE2__) || defined(__aarch64__))
typedef real lanes __attribute__((vector_size(16)));
#else
typedef real lanes;
#endif
enum { LANES = sizeof(lanes) / sizeof(real), BLOCK = LANES > 1 ? 12 : 24 };

HELPER void product_block(int rows, int columns, int count, const real *x, const real *matrix, real *y)
{
    const lanes zero = {0};
    lanes sum[BLOCK], row;
    UNROLLED for (int j = 0; j < count; j++) sum[j] = zero;
    for (int i = 0; i < rows; i++, matrix += columns) {
        const real factor = x[i];
        UNROLLED for (int j = 0; j < count; j++) {
            row = zero, memcpy(&row, matrix + j * LANES, sizeof row);
            sum[j] += factor * row;
        }
    }
    UNROLLED for (int j = 0; j < count; j++) row = sum[j], memcpy(y + j * LANES, &row, sizeof row);
}

/* y = x @ matrix */
HELPER void product(int rows, int columns, const real *x, const real *matrix, real *y)
{
    const int blocks = columns / (BLOCK * LANES) * (BLOCK * LANES), rest = (columns - blocks) / LANES;
    for (int j = 0; j < blocks; j += BLOCK * LANES) product_block(rows, columns, BLOCK, x, matrix + j, y + j);
    if (rest) product_block(rows, columns, rest, x, matrix + blocks, y + blocks);
    for (int j = columns / LANES * LANES; j < columns; j++) {
        real sum[4] = {0};
        for (int i = 0; i < rows / 4 * 4; i += 4)
            for (int k = 0; k < 4; k++) sum[k] += x[i + k] * matrix[(i + k) * columns + j];
        for (int i = rows / 4 * 4; i < rows; i++) sum[0] += x[i] * matrix[i * columns + j];
        y[j] = (sum[0] + sum[1]) + (sum[2] + sum[3]);
    }
}
