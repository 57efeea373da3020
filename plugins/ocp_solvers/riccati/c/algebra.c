/* The plant's compiled functions, and dense and sparse matrices. All matrices are stored by rows. */

#include <math.h>
#include <stdlib.h>
#include <string.h>

typedef long long whole;
typedef int (*generated)(const double **, double **, whole *, double *, int);
typedef void (*blas_product)(char *, char *, int *, int *, int *, double *, const double *, int *,
                             const double *, int *, double *, double *, int *);

typedef struct {
    generated nonzeros;
    whole count;
    const whole *row, *column;
} sparse;

/* A function of z = (x, u) whose last output is a cost, with its Jacobian and weighted Hessian. */
typedef struct {
    generated value;
    whole outputs;
    sparse slopes, curvature;
} piece;

#define FOR(i, n) for (int i = 0; i < (n); i++)
#define COPY(to, from, n) memcpy(to, from, (size_t)(n) * sizeof *(to))
#define ZERO(to, n) memset(to, 0, (size_t)(n) * sizeof *(to))
#define LESS(a, b) ((a) < (b) ? (a) : (b))
#define MORE(a, b) ((a) > (b) ? (a) : (b))
#define WORTH_BLAS 12 /* columns */

/* `d` has the interval's disturbances, and before them those of the interval before. */
static void evaluate(generated f, const double *z, const double *d, const double *weights, double *out)
{
    const double *arguments[3] = {z, d, weights};
    f(arguments, &out, NULL, NULL, 0);
}

static inline void add(int n, double factor, const double *restrict from, double *restrict to)
{
    FOR(i, n) to[i] += factor * from[i];
}

static inline double dot(int n, const double *a, const double *b)
{
    double sum = 0;
    FOR(i, n) sum += a[i] * b[i];
    return sum;
}

/* c += a' b, where a is k by m and b is k by n; the rows of all three are `stride` apart. */
static void add_product(blas_product blas, int m, int n, int k, int stride, const double *a,
                        const double *b, double *c)
{
    double one = 1;
    if (n >= WORTH_BLAS) blas("N", "T", &n, &m, &k, &one, b, &stride, a, &stride, &one, c, &stride);
    else FOR(l, k) FOR(i, m) add(n, a[l * stride + i], b + l * stride, c + i * stride);
}

/* LU factors, with the first and last nonzero of each row, so that a banded matrix costs little. */
typedef struct {
    double *lu;
    int *swap, *first, *last;
} factors;

#define SWAP(type, a, b) do { type kept = a; a = b, b = kept; } while (0)

/* Of I - h J, where J is the leading n by n part of the sparse matrix with these nonzeros. */
static int factorise(int n, const sparse *s, const double *nonzeros, double h, factors *f)
{
    double *a = f->lu;
    int below = 0;
    ZERO(a, n * n);
    FOR(i, n) a[i * n + i] = 1, f->first[i] = f->last[i] = i;
    FOR(e, s->count) {
        int i = (int)s->row[e], j = (int)s->column[e];
        if (i >= n || j >= n) continue;
        a[i * n + j] -= h * nonzeros[e];
        f->first[i] = LESS(f->first[i], j), f->last[i] = MORE(f->last[i], j), below = MORE(below, i - j);
    }
    FOR(k, n) {
        int pivot = k, end = LESS(n, k + below + 1);
        for (int i = k + 1; i < end; i++) pivot = fabs(a[i * n + k]) > 4 * fabs(a[pivot * n + k]) ? i : pivot;
        if (!(fabs(a[pivot * n + k]) > 1e-300)) return 0;
        if ((f->swap[k] = pivot) != k) {
            FOR(j, n) SWAP(double, a[k * n + j], a[pivot * n + j]);
            SWAP(int, f->first[k], f->first[pivot]);
            SWAP(int, f->last[k], f->last[pivot]);
        }
        a[k * n + k] = 1 / a[k * n + k];
        for (int i = k + 1; i < end; i++) {
            if (a[i * n + k] == 0) continue;
            add(f->last[k] - k, -(a[i * n + k] *= a[k * n + k]), a + k * n + k + 1, a + i * n + k + 1);
            f->last[i] = MORE(f->last[i], f->last[k]);
        }
    }
    return 1;
}

static inline void swap_rows(int width, double *a, double *b)
{
    FOR(j, width * (a != b)) SWAP(double, a[j], b[j]);
}

/* In place, for each of the `width` columns of b. */
static inline void solve(int n, const factors *f, int width, double *b)
{
    const double *a = f->lu;
    FOR(i, n) swap_rows(width, b + i * width, b + f->swap[i] * width);
    FOR(i, n)
        for (int j = f->first[i]; j < i; j++)
            if (a[i * n + j] != 0) add(width, -a[i * n + j], b + j * width, b + i * width);
    for (int i = n - 1; i >= 0; i--) {
        for (int j = i + 1; j <= f->last[i]; j++)
            if (a[i * n + j] != 0) add(width, -a[i * n + j], b + j * width, b + i * width);
        FOR(j, width) b[i * width + j] *= a[i * n + i];
    }
}

/* The same for one column, whose sums stay in registers. */
static void solve_one(int n, const factors *f, double *b)
{
    const double *a = f->lu;
    FOR(i, n) if (f->swap[i] != i) SWAP(double, b[i], b[f->swap[i]]);
    FOR(i, n) b[i] -= dot(i - f->first[i], a + i * n + f->first[i], b + f->first[i]);
    for (int i = n - 1; i >= 0; i--) b[i] = (b[i] - dot(f->last[i] - i, a + i * n + i + 1, b + i + 1)) * a[i * n + i];
}

static void solve_transposed(int n, const factors *f, double *b)
{
    const double *a = f->lu;
    FOR(i, n) add(f->last[i] - i, -(b[i] *= a[i * n + i]), a + i * n + i + 1, b + i + 1);
    for (int i = n - 1; i >= 0; i--) add(i - f->first[i], -b[i], a + i * n + f->first[i], b + f->first[i]);
    for (int i = n - 1; i >= 0; i--) swap_rows(1, b + i, b + f->swap[i]);
}
