/* Inputs are scaled to lie between -1 and 1, except in `memory` and at the interface. */

#include <math.h>
#include <string.h>

#define N_VARYING (N_U + N_FORECAST) /* the features that depend on the input */
#define AT_AGE (N_WINDOW - 1) /* where a window counts the steps, if it does */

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

static double squared_distance(const double *a, const double *b)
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
