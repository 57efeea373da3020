/* A policy as data. The sizes N_... are defined above this, and every member is a double.
 * Inputs are scaled to lie between -1 and 1, except in `memory` and at the interface. */

#include <math.h>
#include <string.h>

#define SOME(n) ((n) > 0 ? (n) : 1) /* C has no empty arrays */
#define N_VARYING (N_U + N_FORECAST) /* the features that depend on the input */
#define LIMIT 1e6

enum { ROOT, SATURATED, FILTERED, OUTSIDE_DATA, NO_ROOT, NO_SAFE_INPUT };
enum { TANH, RELU, SOFTPLUS };

/* A perceptron beside a linear shortcut. Narrower layers are padded with zeros. */
typedef struct {
    double from_varying[N_VARYING][WIDTH];
    double from_window[N_WINDOW][WIDTH];
    double hidden[SOME(DEPTH - 1)][WIDTH][WIDTH]; /* [layer][from][to] */
    double bias[DEPTH][WIDTH];
    double last[N_U][WIDTH];
    double direct_varying[N_U][N_VARYING];
    double direct_window[N_U][N_WINDOW];
    double offset[N_U];
    double depth, activation;
} network;

typedef struct {
    network h, cost;
    double input_scaling[2][N_U]; /* centre, then radius */
    double window_scaling[2][N_WINDOW];
    double coverage[2][N_WINDOW];
    double forecast_scaling[2][SOME(N_FORECAST)];
    double bounds[2][N_U];
    double padding[N_U];
    double points[SOME(N_POINTS)][N_U];
    double positive_gain, has_cost, trained_gain, tolerance, max_iterations, max_age;
    /* The safety filter */
    double rates[N_U];
    double reader[SOME(N_Z)][N_Y];
    double corners[SOME(N_CORNERS)][SOME(N_Z)];
    double backups[SOME(N_BACKUPS)][N_U];
    double candidates[SOME(N_CANDIDATES)][N_U];
    double margins[SOME(N_ROWS)];
    double substeps, lookahead, horizon;
} model;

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
