/* Damped Newton steps on an augmented Lagrangian with a barrier. Between them the multipliers are
 * updated, the barrier falls and kinks get sharper. The barrier shows a step the constraints that
 * it is about to meet, which would otherwise join one by one. */

enum { SOLVED, INFEASIBLE, NO_VALUE, NO_PROGRESS, OUT_OF_ITERATIONS, OUT_OF_MEMORY };

/* In units of the cost's size. */
#define LEAST_DAMPING 1e-11
#define SMALL_DAMPING 1e-5  /* the most at which a stationary point counts as a minimum */
#define FAIR_DAMPING 1e-3   /* and at which the multipliers are updated */
#define FIRST_DAMPING 0.3
#define MOST_DAMPING 1e9
#define FAR_GAIN 2e-2       /* while steps gain this much, Gauss-Newton's are better */
#define NOISE 1e-7          /* a gain that the integrator's error can hide */
#define CREEPING 3e-6       /* a gain that is not worth PATIENCE iterations */
#define PATIENCE 6
#define LEAST_LEFT 1e-2     /* of a step's gain */
#define FIRST_PENALTY 1
#define CLOSE_PENALTY 3
#define EQUAL_PENALTY 100   /* where the end must meet an equality */
#define MOST_PENALTY 1e10
/* In units of an interval's cost. */
#define FIRST_BARRIER 3e-3
#define CLOSE_BARRIER 1e-4
#define LAST_BARRIER 2e-7
#define FALL 25
#define WORTH 1e-6          /* of the cost, for each constraint of an instant */

/* The rounding of kinks, relative to their arguments. */
#define FIRST_WIDTH 0.05
#define CLOSE_WIDTH 2e-3
#define NARROWING 6
#define SHARP 4e-6          /* of the cost; narrowing them any further changes less */
#define NEARLY_SHARP 2e-4

typedef struct {
    int iterations, exact, final; /* `final` once the barrier is low enough to end */
    double size, gain; /* of the cost, and the last step's share of that */
} progress;

static void accept(solver *s, progress *at)
{
    run old = s->now;
    s->now = s->tried, s->tried = old, at->size = 0;
    FOR(k, s->p->steps + 1) at->size += fabs(s->now.costs[k]);
    s->g.cost_size = at->size = fmax(at->size, s->p->cost_size);
}

/* Raises the damping until the model has a minimum. Far from one, it first drops the curvature. */
static int find_step(solver *s, progress *at, int guess)
{
    s->damping = fmax(s->damping, LEAST_DAMPING * at->size);
    for (int tries = 0; !run_backwards(s, at->exact, guess); tries++) {
        if (!tries && at->exact && at->gain > FAR_GAIN / 20 && run_backwards(s, 0, guess)) return !(at->exact = 0);
        s->damping = fmax(s->damping * (tries < 2 ? 4 : 30), SMALL_DAMPING / 100 * at->size);
        if (s->damping > MOST_DAMPING * at->size) return 0;
    }
    return 1;
}

/* The best of a few runs near the guess, the first of which follows the plan made along it. */
static int leave_guess(solver *s, progress *at, const double *x0)
{
    static const double shares[] = {1, 0, 0.5, 0.15, 0};
    double least = INFINITY;
    int best = -1, last = 0, planned = 1;
    FOR(k, s->p->steps + 1) planned &= look(s, &s->now, k);
    planned = planned && find_step(s, at, 1);
    if (!planned) ZERO(s->feedforward, s->p->steps * s->p->n_u);
    for (int i = planned ? 0 : 4; i < 5 && !(s->p->close && i > 1 && best >= 0); last = i++) {
        double value = run_forwards(s, x0, shares[i], i < 4, 1);
        if (value < least) least = value, best = i;
    }
    if (best < 0) return 0;
    if (best != last) run_forwards(s, x0, shares[best], best < 4, 1);
    accept(s, at);
    return 1;
}

static int has_implicit_steps(const solver *s)
{
    FOR(k, s->p->steps) if (s->now.schemes[k].implicit) return 1;
    return 0;
}

/* A stiff plant's constraints are only as smooth as its steps, which change between iterations. */
static double allowed_residual(const solver *s)
{
    return fmax(s->p->tolerance, has_implicit_steps(s) * s->p->accuracy / 2);
}

/* Such steps, a kink, and a singular arc along a constraint let the iteration creep on for no gain. */
static int may_creep(const solver *s)
{
    FOR(i, (s->p->steps + 1) * s->n_rows) if (s->multipliers[i] != 0) return 1;
    return s->p->rounded || has_implicit_steps(s);
}

/* Takes the longest share of the step that lowers the merit, and gives that share or 0. */
static double search_line(solver *s, progress *at)
{
    double before = merit(s, &s->now);
    for (double share = 1; share > 1e-4;) {
        double expected = -share * (s->expected[0] + share * s->expected[1]);
        double gain = before - run_forwards(s, s->now.z, share, 1, expected > 1e-4 * at->size);
        if (gain > 1e-3 * expected && gain > 0) {
            at->gain = gain / at->size, accept(s, at);
            return share;
        }
        if (expected < NOISE * at->size / 100) break;
        /* Such a step has run into a constraint, long before its end. */
        share *= isfinite(gain) && -gain > 30 * expected && may_creep(s) ? 1.0 / 16 : share > 0.2 ? 0.5 : 0.25;
    }
    return 0;
}

typedef struct {
    double violation; /* the largest */
    double worth;     /* in the cost, of making the constraints hold with complementary multipliers */
    double squares;   /* of the multipliers' next changes, over the penalty */
} residuals;

static residuals residuals_of(const solver *s)
{
    residuals found = {0, 0, 0};
    FOR(k, s->p->steps + 1) FOR(row, row_count(s->p, k)) {
        double own = s->now.rows[k * s->n_rows + row], next = pull(s, &s->now, k, row);
        found.violation = fmax(found.violation, is_equality(s->p, k, row) ? fabs(own) : own);
        found.worth += fabs(own * next), found.squares += pow((next - s->multipliers[k * s->n_rows + row]) / s->penalty, 2);
    }
    return found;
}

/* For the present multipliers, and only as accurately as those deserve. */
static int minimise(solver *s, progress *at)
{
    double lately = 0; /* the gain in the last `idle` iterations */
    for (int doubts = 0, idle = 0; at->iterations++ < s->p->iterations;) {
        double expected, left, share, enough = fmax(s->p->tolerance * at->size, 10 * s->barrier);
        enough = fmax(enough, 1e-2 * s->penalty * residuals_of(s).squares);
        if (!find_step(s, at, 0)) return NO_PROGRESS;
        expected = -s->expected[0] - s->expected[1], at->gain = 0;
        share = search_line(s, at);
        lately += at->gain;
        if (lately > fmax(CREEPING, enough / at->size)) idle = 0, lately = 0;
        /* Under heavy damping, a small gain says nothing. */
        else if (at->exact && s->damping < fmax(30 * FAIR_DAMPING * at->size, 1e-5 * s->penalty)) idle++;
        if (idle >= PATIENCE && may_creep(s)) return SOLVED;
        /* A whole step that gains what it promised leaves next to nothing. */
        left = share == 1 ? expected * fmax(pow(at->gain * at->size / expected - 1, 2), LEAST_LEFT) : expected;
        if (fmin(left, expected) <= enough || (!share && expected <= NOISE * at->size)) {
            double most = (at->final ? SMALL_DAMPING : FAIR_DAMPING) * at->size;
            if (s->damping <= most && (at->exact || !at->final)) return SOLVED;
            if (at->gain <= NOISE && doubts++ > 24) return NO_PROGRESS; /* a saddle */
            share = 1;
        }
        s->damping *= share == 1 ? 0.1 : share > 0.2 ? 1 : share > 0 ? 4 : 30;
        if (share < 0.01) s->damping = fmax(s->damping, SMALL_DAMPING / 10 * at->size);
        if (s->damping > MOST_DAMPING * at->size) return NO_PROGRESS;
        at->exact |= at->gain < FAR_GAIN;
    }
    return OUT_OF_ITERATIONS;
}

static void set_rounding(const problem *p, double width)
{
    FOR(k, p->rounded ? p->steps + 2 : 0) p->d[(k + 1) * p->n_d - 1] = width;
}

/* Narrows the rounding of kinks. Gives the share of the cost by which that changes the merit or, if
 * that is more, the change of a state in proportion to the accuracy. */
static double sharpen(solver *s, progress *at, double width)
{
    double before = merit(s, &s->now), blur;
    set_rounding(s->p, width);
    FOR(k, kept_models(s)) s->models[k].known = 0;
    if (!isfinite(blur = fabs(run_forwards(s, s->now.z, 0, 1, 0) - before) / at->size)) return blur;
    FOR(k, s->p->steps + 1) FOR(i, s->p->n)
        blur = fmax(blur, fabs(s->tried.z[k * s->nz + i] - s->now.z[k * s->nz + i]) * SHARP / (5 * s->p->accuracy));
    accept(s, at);
    return blur;
}

static int iterate(solver *s, progress *at, const double *x0)
{
    const problem *p = s->p;
    int limited = row_count(p, 0) || row_count(p, (int)p->steps);
    double level = p->equalities ? EQUAL_PENALTY : p->close ? CLOSE_PENALTY : FIRST_PENALTY, last = INFINITY;
    double barrier = !(limited || p->rounded) ? 0 : p->close ? CLOSE_BARRIER : FIRST_BARRIER;
    double width = p->close ? CLOSE_WIDTH : FIRST_WIDTH, blur = (double)p->rounded;
    s->penalty = level * at->size, set_rounding(p, width);
    s->damping = p->equalities ? FIRST_DAMPING * at->size : 0; /* or a free final time would collapse at once */
    if (!leave_guess(s, at, x0)) return NO_VALUE;
    for (;;) {
        int status, kept;
        residuals left;
        s->barrier = barrier * at->size / (double)p->steps, at->final = barrier <= LAST_BARRIER;
        status = minimise(s, at), left = residuals_of(s), kept = left.violation <= allowed_residual(s);
        /* The steps' errors can hide what is left to gain at a kink that is all but sharp. */
        if (status != SOLVED) return p->rounded && kept && blur <= NEARLY_SHARP ? SOLVED : status;
        if (at->final && kept && blur <= SHARP && left.worth <= WORTH * s->n_rows * at->size) return SOLVED;
        if (level >= MOST_PENALTY / 1e3 && left.violation > fmax(1e-4, 0.9 * last)) return INFEASIBLE;
        FOR(k, p->steps + 1) FOR(row, row_count(p, k)) s->multipliers[k * s->n_rows + row] = pull(s, &s->now, k, row);
        if (!kept && left.violation > last / 3) level = fmin(10 * level, MOST_PENALTY);
        else if (blur > SHARP) {
            if (!isfinite(blur = sharpen(s, at, width /= NARROWING))) return NO_VALUE;
            barrier = fmax(LAST_BARRIER, fmin(barrier, fmax(barrier / FALL, blur / 10)));
        } else if (!at->final || kept) barrier /= FALL;
        s->penalty = level * at->size, last = left.violation;
    }
}

/* Hands out parts of one block of memory; with no block it only counts. */
typedef struct {
    double *block;
    size_t used;
} arena;

static void *take(arena *a, size_t doubles)
{
    a->used += (doubles + 7) / 8 * 8;
    return a->block ? a->block + a->used - (doubles + 7) / 8 * 8 : NULL;
}

static void lay_out(solver *s, arena *a)
{
    const problem *p = s->p;
    size_t n = (size_t)p->n, nz = (size_t)s->nz, instants = (size_t)p->steps + 1;
    size_t matrix = nz * (size_t)s->g.stride, rows = (size_t)s->n_rows, nonzeros = (nz + rows + 1) * (nz + 1);
    double **matrices[] = {&s->q, &s->v, &s->product, &s->g.moved, &s->g.bent, &s->g.f.lu};
    FOR(i, 6) *matrices[i] = take(a, matrix);
    s->models = take(a, instants * (sizeof(model) / sizeof(double) + 1));
    FOR(k, kept_models(s)) {
        model own = {take(a, nz), take(a, matrix), take(a, matrix), 0, 0};
        if (s->models) s->models[k] = own;
    }
    FOR(i, 2) {
        run *r = i ? &s->now : &s->tried;
        r->z = take(a, instants * nz), r->costs = take(a, instants);
        r->rows = take(a, instants * rows), r->schemes = take(a, instants * (sizeof(scheme) / sizeof(double) + 1));
    }
    s->multipliers = take(a, instants * rows), s->feedforward = take(a, instants * (size_t)p->n_u);
    s->gains = take(a, instants * n * (size_t)p->n_u), s->costates = take(a, instants * n);
    s->values = take(a, nonzeros), s->weights = take(a, rows + 1), s->end = take(a, 3 * n + 1);
    s->normals = take(a, (rows + 1) * (size_t)s->g.stride), s->q_z = take(a, nz);
    s->g.k = take(a, STAGES * nz), s->g.sloped_k = take(a, STAGES * matrix);
    s->g.jacobian = take(a, nonzeros), s->g.hessian = take(a, nonzeros);
    s->g.base = take(a, n + 1), s->g.change = take(a, n + 1), s->g.error = take(a, n + 1);
    s->g.f.swap = take(a, n), s->g.f.first = take(a, n), s->g.f.last = take(a, n);
    s->g.points = take(a, MOST_ADAPTED * STAGES * nz), s->g.weights = take(a, MOST_ADAPTED * STAGES * (n + 1));
}

/* From the guess in p->z, whose sizes of costs are in p->costs. The result is left in both. */
int riccati_solve(const problem *p, const double *x0)
{
    int nz = (int)(p->n + p->n_u), status;
    solver s = {.p = p, .nz = nz, .n_rows = (int)fmax((double)p->instant.outputs, (double)p->end.outputs)};
    progress at = {0, (int)p->close, 0, p->cost_size, 1};
    arena memory = {NULL, 0};
    double *block;
    FOR(k, p->steps) at.size += fabs(p->costs[k]);
    s.g = (integrator){.rates = &p->rates, .blas = p->blas, .n = (int)p->n, .nz = nz,
                       .stride = nz < WORTH_BLAS ? nz : (nz + 7) / 8 * 8, .discrete = (int)p->discrete,
                       .linear = (int)p->quadratic, .tolerance = p->accuracy, .cost_size = at.size, .counts = p->counts};
    lay_out(&s, &memory);
    if (!(block = calloc(memory.used + 8, sizeof *block))) return OUT_OF_MEMORY;
    memory = (arena){block + (8 - (size_t)block / sizeof *block % 8), 0};
    lay_out(&s, &memory);
    COPY(s.now.z, p->z, (p->steps + 1) * nz);
    FOR(k, p->steps) s.now.schemes[k] = (scheme){0, 1, 1, 1, 0};
    set_rounding(p, FIRST_WIDTH);
    /* Where a plant is stiff only along a spare guess, that has run wild and is not worth following. */
    suit(&s.g, s.now.z, p->d, s.tried.schemes);
    s.g.may_adapt = !p->optional || p->close || is_stiff(s.tried.schemes[0]);
    status = iterate(&s, &at, x0);
    COPY(p->z, s.now.z, (p->steps + 1) * nz), COPY(p->costs, s.now.costs, p->steps + 1);
    free(block);
    return status;
}
