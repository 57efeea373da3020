/* One sampling interval in Runge-Kutta steps, with its first and second derivatives. */

#define STAGES 7
#define MOST_STEPS 384
#define MOST_ADAPTED (4 * MOST_STEPS)
#define SHORTEST_STEP 1e-10
#define TRACE 0.2          /* of a state's scale; one that runs out matters while it is small */
#define STIFF 12.0         /* the fastest rate times the interval, from which implicit steps are tried */
#define STABLE 2.8         /* that rate times an explicit step */
#define IMPLICIT_WORK(n) LESS(2 + (n) / 10, 6) /* explicit steps that take as long as an implicit one */
#define EQUAL_STEPS 10     /* the most implicit ones; more are placed where the error is */
#define NEWTON_STEPS 10
#define NEWTON_ERROR 1e-9
#define CURVED_WORK 8000   /* the steps whose curvature is taken, times the entries of a Hessian */

/* Stages beyond `used` serve only the error estimate. */
typedef struct {
    int stages, used, order;
    double diagonal, a[STAGES][STAGES], b[STAGES], error[STAGES];
} tableau;

/* Cash and Karp's explicit pair, with the end as a last stage, and Hairer and Wanner's L-stable SDIRK
 * of order 4. The pair has no negative weight, so a convex cost stays convex however sharp its kinks. */
static const tableau METHODS[2] = {
    {7, 6, 4, 0,
     {{0},
      {1. / 5},
      {3. / 40, 9. / 40},
      {3. / 10, -9. / 10, 6. / 5},
      {-11. / 54, 5. / 2, -70. / 27, 35. / 27},
      {1631. / 55296, 175. / 512, 575. / 13824, 44275. / 110592, 253. / 4096},
      {37. / 378, 0, 250. / 621, 125. / 594, 0, 512. / 1771}},
     {37. / 378, 0, 250. / 621, 125. / 594, 0, 512. / 1771},
     {-277. / 64512, 0, 6925. / 370944, -6925. / 202752, -277. / 14336, 277. / 7084}},
    {5, 5, 3, 1. / 4,
     {{0},
      {1. / 2},
      {17. / 50, -1. / 25},
      {371. / 1360, -137. / 2720, 15. / 544},
      {25. / 24, -49. / 48, 125. / 16, -85. / 12}},
     {25. / 24, -49. / 48, 125. / 16, -85. / 12, 1. / 4},
     {-3. / 16, -27. / 32, 25. / 32, 0, 1. / 4}}};
static const tableau DISCRETE = {1, 1, 1, 0, {{0}}, {1}, {0}}; /* on the change in a step */

typedef struct {
    int implicit, steps;
    int enough, stable; /* the steps that would have done, and the fewest explicit ones that are stable */
    int adaptive;
} scheme;

enum { STAGES_TAKEN, STAGES_PUSHED, STAGES_CURVED, SWEEPS }; /* the work that is counted */

typedef struct {
    const piece *rates;
    blas_product blas;
    int n, nz, stride, discrete, linear, may_adapt;
    double tolerance, cost_size, *counts;
    double lengths[MOST_ADAPTED];
    double *points, *weights; /* z and the adjoint of the rates, at each stage of each step */
    double *k, *jacobian, *hessian, *base, *change, *error, *moved, *bent, *sloped_k;
    factors f;
} integrator;

static int is_stiff(scheme s) { return s.stable > STIFF / STABLE; }

static const tableau *method(const integrator *g, scheme s)
{
    return g->discrete ? &DISCRETE : METHODS + s.implicit;
}

/* Leaves the Jacobian at z and, for an implicit stage, the factors of I - h J. */
static int prepare(integrator *g, const double *z, const double *d, double h)
{
    const sparse *s = &g->rates->slopes;
    evaluate(s->nonzeros, z, d, NULL, g->jacobian);
    return h == 0 || factorise(g->n, s, g->jacobian, h, &g->f);
}

/* Sets `stable` by a bound on the fastest rate at z: the Perron root of the Jacobian's sizes. */
static void suit(integrator *g, const double *z, const double *d, scheme *own)
{
    const sparse *s = &g->rates->slopes;
    double rate = 0, *v = g->base, *next = g->change;
    if (g->discrete) return;
    prepare(g, z, d, 0);
    FOR(i, g->n) v[i] = 1;
    FOR(pass, 8) {
        double sum = 0;
        FOR(i, g->n) next[i] = v[i];
        FOR(e, s->count)
            if (s->row[e] < g->n && s->column[e] < g->n) next[s->row[e]] += fabs(g->jacobian[e]) * v[s->column[e]];
        FOR(i, g->n) sum += next[i];
        FOR(i, g->n) v[i] = next[i] / sum;
        rate += pass >= 4 ? log(sum) / 4 : 0;
    }
    own->stable = 1 + (int)fmin((exp(rate) - 1) / STABLE, 1e6);
}

/* Solves y = base + h f(y) from the guess in y, and leaves the rates in k. */
static int implicit_stage(integrator *g, double *y, const double *d, double h, double *k)
{
    double last = INFINITY;
    FOR(pass, NEWTON_STEPS) {
        double size = 0;
        evaluate(g->rates->value, y, d, NULL, k);
        FOR(i, g->n) g->change[i] = g->base[i] + h * k[i] - y[i];
        solve_one(g->n, &g->f, g->change);
        FOR(i, g->n) size += fabs(g->change[i]) / (1 + fabs(y[i] += g->change[i]));
        if (size * (pass ? fmin(1, 3 * size / last) : 1) < NEWTON_ERROR) { /* what is left at this rate */
            FOR(i, g->n) k[i] = (y[i] - g->base[i]) / h;
            return 1;
        }
        if (!isfinite(size) || (size > last / 30 && !prepare(g, y, d, h))) return 0;
        last = size;
    }
    return 0;
}

/* Moves a small error of the states and the cost on by h, in one implicit Euler step. */
static void carry_on(integrator *g, double h, double *error)
{
    const sparse *s = &g->rates->slopes;
    solve_one(g->n, &g->f, error);
    FOR(e, s->count)
        if (s->row[e] == g->n && s->column[e] < g->n) error[g->n] += h * g->jacobian[e] * error[s->column[e]];
}

/* Whether a state has passed zero and runs on, although it cannot pass there. A long step does
 * that to a substrate, whose Monod term has the same value on both sides of its pole. */
static int jumps_zero(integrator *g, const double *from, double *to, const double *rates, const double *d)
{
    FOR(i, g->discrete ? 0 : g->n) {
        double own = to[i];
        if (from[i] * own >= 0 || rates[i] * own <= 0) continue;
        to[i] = 0, evaluate(g->rates->value, to, d, NULL, g->base), to[i] = own;
        if (g->base[i] * own <= 0) return 1;
    }
    return 0;
}

/* Moves the states and the cost in `end` on by h, and leaves their error in `change`; or fails. */
static int take_step(integrator *g, const tableau *t, const double *z, const double *d, int step, double h, double *end)
{
    int n = g->n, nz = g->nz;
    double diagonal = h * t->diagonal, *y = NULL, *k = NULL;
    g->counts[STAGES_TAKEN] += t->stages * (diagonal ? IMPLICIT_WORK(n) : 1);
    FOR(i, t->stages) {
        y = g->points + (step * STAGES + i) * nz, k = g->k + i * (n + 1);
        COPY(y, z, nz), COPY(y, end, n);
        if (diagonal && !i && !prepare(g, y, d, diagonal)) return 0;
        FOR(j, i) add(n, h * t->a[i][j], g->k + j * (n + 1), y);
        if (diagonal) {
            COPY(g->base, y, n);
            if (i) COPY(y, y - nz, n);
            if (!implicit_stage(g, y, d, diagonal, k)) return 0;
        } else {
            evaluate(g->rates->value, y, d, NULL, k);
        }
    }
    if (!g->linear && jumps_zero(g, end, y, k, d)) return 0;
    g->lengths[step] = h, ZERO(g->change, n + 1);
    FOR(i, t->stages) {
        add(n + 1, h * t->b[i], g->k + i * (n + 1), end);
        add(n + 1, h * t->error[i], g->k + i * (n + 1), g->change);
    }
    return isfinite(dot(n + 1, end, end));
}

/* Relative to each state, down to the size `least`. */
static double in_tolerances(const integrator *g, const double *error, const double *end, double least)
{
    double worst = 0;
    FOR(i, g->n + 1) worst = fmax(worst, fabs(error[i]) / fmax(i < g->n ? least : g->cost_size, fabs(end[i])));
    return worst / g->tolerance;
}

/* The states and then the cost after the interval, in equal steps. Gives the error. */
static double integrate(integrator *g, const double *z, const double *d, scheme s, double *end)
{
    const tableau *t = method(g, s);
    int n = g->n;
    double h = 1.0 / s.steps, diagonal = h * t->diagonal;
    COPY(end, z, n), end[n] = 0, ZERO(g->error, n + 1);
    FOR(step, s.steps) {
        if (!take_step(g, t, z, d, step, h, end)) return INFINITY;
        /* Errors add up by their sizes or, where they may die away, as the plant carries them on. */
        FOR(pass, diagonal && step ? 3 : 0) carry_on(g, diagonal, g->error);
        FOR(i, n + 1) g->error[i] += diagonal || is_stiff(s) ? g->change[i] : fabs(g->change[i]);
        if (diagonal) carry_on(g, diagonal, g->error);
    }
    if (!s.implicit && is_stiff(s) && prepare(g, g->points + (s.steps * STAGES - 1) * g->nz, d, 0.25)) {
        FOR(pass, 2) carry_on(g, 0.25, g->error);
        FOR(i, n + 1) g->error[i] = fabs(g->error[i]) + fabs(g->change[i]);
    }
    return in_tolerances(g, g->error, end, 1);
}

/* The same in implicit steps, each as long as its error allows. Gives their number, or 0. */
static int integrate_adaptively(integrator *g, const double *z, const double *d, double *end)
{
    int n = g->n, steps = 0;
    double left = 1, h = 1.0 / 64, most = 4, *before = g->error;
    COPY(end, z, n), end[n] = 0;
    while (left > 0) {
        double error = INFINITY;
        if (steps == MOST_ADAPTED || h < SHORTEST_STEP) return 0;
        h = h > left / 1.1 ? left : h, COPY(before, end, n + 1);
        if (take_step(g, METHODS + 1, z, d, steps, h, end))
            carry_on(g, h / 4, g->change), error = in_tolerances(g, g->change, end, TRACE);
        if (error <= 1) left -= h, steps++;
        else COPY(end, before, n + 1);
        h *= fmax(0.2, fmin(most, 0.8 * pow(error, -0.25))), most = error <= 1 ? 4 : 1;
    }
    return steps;
}

/* With as many steps as it takes, from those of `s` on. With `thrifty` it first tries fewer;
 * without, equal steps give a smooth function of z for as long as it is accurate. */
static int advance(integrator *g, const double *z, const double *d, scheme *s, double *end, int thrifty)
{
    int affordable = s->stable < MOST_STEPS / 2, steps;
    if (thrifty) s->steps = s->enough, s->adaptive &= s->steps > EQUAL_STEPS;
    if (!s->implicit && is_stiff(*s) && (thrifty || !affordable))
        s->implicit = 1, s->steps = LESS(1 + s->stable / 18, 4);
    for (int failures = 0; !s->adaptive;) {
        double error, factor;
        if (s->implicit && affordable && s->steps * IMPLICIT_WORK(g->n) > s->stable) s->implicit = 0;
        if (!s->implicit) s->steps = MORE(s->steps, s->stable);
        if (s->implicit && s->steps > EQUAL_STEPS) break;
        error = integrate(g, z, d, *s, end), factor = pow(2 * error, 1.0 / method(g, *s)->order);
        if (error <= 1) {
            s->enough = factor < 0.7 ? (int)ceil(s->steps * fmax(factor, 0.25)) : s->steps;
            return 1;
        }
        if (g->discrete) return 0;
        /* The plant may have turned stiff within the interval. */
        if (s->steps == MOST_STEPS || (!isfinite(error) && ++failures > 1)) break;
        s->steps = (int)fmin(MOST_STEPS, ceil(s->steps * fmin(factor, 4)));
    }
    if (!g->may_adapt || !(steps = integrate_adaptively(g, z, d, end))) return 0;
    *s = (scheme){1, steps, steps, s->stable, 1};
    return 1;
}

/* Adds the derivative by z of the cost plus costate times the end state. Needs `integrate` first. */
static void pull_back(integrator *g, const double *d, scheme s, const double *costate, double *gradient)
{
    const tableau *t = method(g, s);
    const sparse *slopes = &g->rates->slopes;
    int n = g->n, nz = g->nz;
    double *by_x = g->base, *by_y = g->k;
    COPY(by_x, costate, n);
    for (int step = s.steps - 1; step >= 0; step--) {
        double h = g->lengths[step], diagonal = h * t->diagonal;
        for (int i = t->used - 1; i >= 0; i--) {
            double *w = g->weights + (step * STAGES + i) * (n + 1), *own = by_y + i * nz;
            prepare(g, g->points + (step * STAGES + i) * nz, d, diagonal);
            FOR(r, n) w[r] = h * t->b[i] * by_x[r];
            w[n] = h * t->b[i];
            for (int j = i + 1; j < t->used; j++) add(n, h * t->a[j][i], by_y + j * nz, w);
            FOR(e, slopes->count * (diagonal != 0))
                if (slopes->row[e] == n && slopes->column[e] < n) w[slopes->column[e]] += diagonal * w[n] * g->jacobian[e];
            if (diagonal) solve_transposed(n, &g->f, w);
            ZERO(own, nz);
            FOR(e, slopes->count) own[slopes->column[e]] += w[slopes->row[e]] * g->jacobian[e];
        }
        FOR(i, t->used) add(n, 1, by_y + i * nz, by_x), add(nz - n, 1, by_y + i * nz + n, gradient + n);
    }
    add(n, 1, by_x, gradient);
}

/* Adds S' H S, for the Hessian H at one stage and that stage's derivative S by z. */
static void add_curvature(integrator *g, const double *y, const double *d, const double *w, double times,
                          int exact, double *hessian)
{
    const sparse *s = &g->rates->curvature;
    int width = g->stride;
    FOR(r, g->n + 1) g->change[r] = exact || r == g->n ? times * w[r] : 0;
    evaluate(s->nonzeros, y, d, g->change, g->hessian);
    ZERO(g->bent, g->nz * width);
    FOR(e, s->count)
        if (g->hessian[e] != 0) add(width, g->hessian[e], g->moved + s->column[e] * width, g->bent + s->row[e] * width);
    add_product(g->blas, g->nz, g->nz, g->nz, width, g->moved, g->bent, hessian);
}

/* The end state's derivative by z, and the Hessian that goes with `pull_back`, which must come first.
 * Unless it is `exact`, it leaves out the curvature of the dynamics, as Gauss and Newton do. A
 * large plant's is taken from a few of the steps. */
static void push_forward(integrator *g, const double *d, scheme s, int exact, double *slopes, double *hessian)
{
    const tableau *t = method(g, s);
    const sparse *j = &g->rates->slopes;
    int n = g->n, nz = g->nz, width = g->stride, size = n * width;
    int curved = (int)fmin(s.steps, fmax(4, CURVED_WORK / (nz * nz)));
    ZERO(slopes, size), ZERO(g->moved, nz * width), ZERO(hessian, nz * width);
    FOR(i, nz) (i < n ? slopes : g->moved)[i * width + i] = 1;
    FOR(step, s.steps) {
        double h = g->lengths[step], diagonal = h * t->diagonal;
        int taken = (2 * step * curved + s.steps) / (2 * s.steps) != (2 * (step + 1) * curved + s.steps) / (2 * s.steps);
        g->counts[STAGES_PUSHED] += t->used * (diagonal ? 2 : 1), g->counts[STAGES_CURVED] += t->used * taken;
        FOR(i, t->used) {
            const double *y = g->points + (step * STAGES + i) * nz;
            double *k = g->sloped_k + i * size;
            prepare(g, y, d, diagonal);
            COPY(g->moved, slopes, size), ZERO(k, size);
            FOR(before, i) add(size, h * t->a[i][before], g->sloped_k + before * size, g->moved);
            FOR(e, j->count)
                if (j->row[e] < n) add(width, g->jacobian[e], g->moved + j->column[e] * width, k + j->row[e] * width);
            if (diagonal) solve(n, &g->f, width, k), add(size, diagonal, k, g->moved);
            if (taken)
                add_curvature(g, y, d, g->weights + (step * STAGES + i) * (n + 1), (double)s.steps / curved, exact, hessian);
        }
        FOR(i, t->used) add(size, h * t->b[i], g->sloped_k + i * size, slopes);
    }
}
