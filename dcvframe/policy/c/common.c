/* Inputs are scaled to lie between -1 and 1, except in `memory` and at the interface. */

#include <math.h>
#include <string.h>

/* Not every policy has a use for each of these functions, of which clang would warn. */
#ifdef __GNUC__
#define HELPER static inline __attribute__((unused))
#else
#define HELPER static inline
#endif

#define N_VARYING (N_U + N_FORECAST) /* the features that depend on the input */
#define AT_AGE (N_WINDOW - 1) /* where a window counts the steps, if it does */

typedef struct {
    double u[N_U], residual, drift; /* the last is the squared error of the gain there */
    int status;
} root;

/* Of the next input, and for how many steps it must then stay. */
typedef struct {
    double low[N_U], high[N_U], holds[N_U];
} limits;

static double clip(double x, double low, double high)
{
    x = x < low ? low : x;
    return x > high ? high : x;
}

static double larger(double a, double b) { return a > b ? a : b; }

static double smaller(double a, double b) { return a < b ? a : b; }

static double scaled(double x, double centre, double radius)
{
    return clip(x - centre, -LIMIT * radius, LIMIT * radius) / radius;
}

static double largest_difference(const double *a, const double *b)
{
    double most = 0;
    for (int i = 0; i < N_U; i++) most = larger(most, fabs(a[i] - b[i]));
    return most;
}

HELPER double squared_distance(const double *a, const double *b)
{
    double sum = 0;
    for (int i = 0; i < N_U; i++) sum += (a[i] - b[i]) * (a[i] - b[i]);
    return sum;
}

/* Exactly on a bound where the scaled input is, despite rounding. */
static void in_plant_units(const model *m, const double *u, double *out)
{
    for (int i = 0; i < N_U; i++) {
        double low = m->bounds[0][i], high = m->bounds[1][i];
        double inside = clip(m->input_scaling[0][i] + m->input_scaling[1][i] * u[i], low, high);
        out[i] = u[i] <= -1 ? low : u[i] >= 1 ? high : inside;
    }
}

/* An entry of the window in scaled units, brought to within half a period if it has one. */
static double scaled_entry(const model *m, const double scaling[2][N_WINDOW], const double *window, int i)
{
    double z = scaled(window[i], scaling[0][i], scaling[1][i]);
    return N_CIRCLE && m->periods[i] > 0 ? z - 2 * rint(z / 2) : z;
}

/* Move the window on, after the input `last` was applied and y arrived. */
static void remember(const model *m, double *window, const double *last, int started, const double *y)
{
    double *inputs = window + AT_INPUTS;
    for (int i = AT_INPUTS - 1; i >= 0; i--)
        window[i] = i >= N_Y && started ? window[i - N_Y] : y[i % N_Y];
    for (int i = PAST_INPUTS * N_U - 1; i >= 0; i--)
        inputs[i] = !started ? m->padding[i % N_U] : i >= N_U ? inputs[i - N_U] : last[i];
    if (m->max_age > 0) window[AT_AGE] = smaller(window[AT_AGE] + started, m->max_age);
}

/* What the plant is thought to get, from the scaled input that is set; and the reverse. An input
 * on its bound stays there. */
static void with_bias(const model *m, const double *u, const double *bias, double *out)
{
    for (int i = 0; i < N_U; i++) out[i] = clip(u[i] + bias[i] / m->input_scaling[1][i], -1, 1);
}

static void without_bias(const model *m, const double *u, const double *bias, double *out)
{
    for (int i = 0; i < N_U; i++)
        out[i] = fabs(u[i]) >= 1 ? u[i] : clip(u[i] - bias[i] / m->input_scaling[1][i], -1, 1);
}
