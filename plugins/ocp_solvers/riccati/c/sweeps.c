/* The two sweeps over the horizon: a Riccati recursion backwards, and a closed-loop run forwards. */

#define LARGE 24  /* states and inputs */
#define NEAR 2e-2 /* in scaled variables */

/* As `_Problem` in solver.py. An `instant` gives the held states, the constraints and a cost; the
 * `end` the last two. */
typedef struct {
    piece rates, instant, end;
    blas_product blas;
    whole n, n_u, n_d, held, steps, discrete, quadratic, rounded, rows_at_the_end, equalities, close, optional, iterations;
    double tolerance, accuracy, cost_size;
    const double *low, *high;
    double *d, *z, *costs, *counts; /* the last of a row of d is the rounding, if kinks are `rounded` */
} problem;

/* z has a row for each instant, and `rows` its constraints. */
typedef struct {
    double *z, *costs, *rows;
    scheme *schemes;
} run;

/* An interval's derivatives, and the z at which they were taken. */
typedef struct {
    double *z, *slopes, *hessian;
    int known, exact;
} model;

typedef struct {
    const problem *p;
    integrator g;
    int nz, n_rows;
    model *models; /* one for each interval, or one for all */
    run now, tried;
    double penalty, barrier, damping, expected[2]; /* the model's change is a share times the first, plus its square times the second */
    double *multipliers, *feedforward, *gains, *costates, *values, *weights, *normals, *end;
    double *q, *q_z, *v, *product;
} solver;

static int kept_models(const solver *s) { return s->nz >= LARGE && !s->p->quadratic ? (int)s->p->steps : 1; }
static const piece *piece_at(const problem *p, int k) { return k < p->steps ? &p->instant : &p->end; }
static int first_row(const problem *p, int k) { return k < p->steps ? (int)p->held : 0; }
static int row_count(const problem *p, int k) { return (int)piece_at(p, k)->outputs - 1 - first_row(p, k); }
static int is_equality(const problem *p, int k, int r) { return k == p->steps && r >= row_count(p, k) - p->equalities; }

/* A constraint's term in the merit, its derivative, which is also the next multiplier, and its curvature. */
typedef struct {
    double value, pull, stiffness;
} term;

/* For g <= 0, where a is the multiplier plus the penalty times g. The slack has a logarithmic barrier, and is eliminated. */
static term inequality(const solver *s, double a)
{
    double b = s->penalty * s->barrier, root, pull;
    if (b == 0) return a > 0 ? (term){a * a / (2 * s->penalty), a, s->penalty} : (term){0, 0, 0};
    root = sqrt(a * a + 4 * b), pull = a > 0 ? (a + root) / 2 : 2 * b / (root - a);
    return (term){(pull * pull / 2 + b * log(pull)) / s->penalty, pull, s->penalty * pull / root};
}

static term term_of(const solver *s, const run *r, int k, int row)
{
    double last = s->multipliers[k * s->n_rows + row], a = last + s->penalty * r->rows[k * s->n_rows + row];
    term own = is_equality(s->p, k, row) ? (term){a * a / (2 * s->penalty), a, s->penalty} : inequality(s, a);
    if (!k && row < s->p->rows_at_the_end) return (term){0, 0, 0};
    own.value -= last * last / (2 * s->penalty);
    return own;
}

static double pull(const solver *s, const run *r, int k, int row) { return term_of(s, r, k, row).pull; }

/* The barrier also keeps an input off its bounds, where it could give no feedback. */
static term bounds_term(const solver *s, const run *r, int k, int i)
{
    double u = r->z[k * s->nz + s->p->n + i];
    term low = inequality(s, s->penalty * (s->p->low[i] - u)), high = inequality(s, s->penalty * (u - s->p->high[i]));
    return (term){low.value + high.value, high.pull - low.pull, low.stiffness + high.stiffness};
}

static double merit(const solver *s, const run *r)
{
    double total = 0;
    FOR(k, s->p->steps + 1) {
        total += r->costs[k];
        FOR(row, row_count(s->p, k)) total += term_of(s, r, k, row).value;
        FOR(i, s->barrier > 0 && k < s->p->steps ? s->p->n_u : 0) total += bounds_term(s, r, k, i).value;
    }
    return total;
}

/* The constraints and the cost of an instant. The initial state is what it is. */
static int look(solver *s, run *r, int k)
{
    const problem *p = s->p;
    const piece *own = piece_at(p, k);
    evaluate(own->value, r->z + k * s->nz, p->d + k * p->n_d, NULL, s->values);
    COPY(r->rows + k * s->n_rows, s->values + first_row(p, k), row_count(p, k));
    FOR(row, k ? 0 : p->rows_at_the_end) r->rows[row] = -1;
    r->costs[k] = s->values[own->outputs - 1];
    return isfinite(dot((int)own->outputs, s->values, s->values));
}

/* Fills `tried` from x0, with that share of the step and, if wanted, the gains. Gives its merit. */
static double run_forwards(solver *s, const double *x0, double share, int feedback, int thrifty)
{
    const problem *p = s->p;
    int n = (int)p->n, nz = s->nz;
    COPY(s->tried.z, x0, n);
    FOR(k, p->steps) {
        double *z = s->tried.z + k * nz, *before = s->now.z + k * nz;
        FOR(i, n) s->end[i] = z[i] - before[i];
        FOR(i, p->n_u) {
            double u = before[n + i] + share * s->feedforward[k * p->n_u + i];
            if (feedback) u += dot(n, s->gains + (k * p->n_u + i) * n, s->end);
            z[n + i] = u < p->low[i] + 1e-12 ? p->low[i] : u > p->high[i] - 1e-12 ? p->high[i] : u;
        }
        s->tried.schemes[k] = s->now.schemes[k];
        if (!look(s, &s->tried, k)) return INFINITY;
        if (thrifty && !p->quadratic) suit(&s->g, z, p->d + k * p->n_d, s->tried.schemes + k);
        if (!advance(&s->g, z, p->d + k * p->n_d, s->tried.schemes + k, s->end, thrifty)) return INFINITY;
        COPY(z + nz, s->end, n), COPY(z + nz + n - p->held, s->values, p->held);
        s->tried.costs[k] += s->end[n];
    }
    return look(s, &s->tried, (int)p->steps) ? merit(s, &s->tried) : INFINITY;
}

/* Adds an instant's cost, penalties and damping to q and q_z, and writes the slopes of the held states. */
static void add_instant(solver *s, int k, const double *costate, int exact, double *slopes)
{
    const problem *p = s->p;
    const piece *own = piece_at(p, k);
    const double *z = s->now.z + k * s->nz, *d = p->d + k * p->n_d;
    int first = first_row(p, k), last = (int)own->outputs - 1, width = s->g.stride;
    FOR(i, first) s->weights[i] = costate[i];
    FOR(r, last - first) s->weights[first + r] = pull(s, &s->now, k, r);
    s->weights[last] = 1;
    evaluate(own->slopes.nonzeros, z, d, NULL, s->values);
    FOR(r, last)
        if (r < first || s->weights[r] != 0 || is_equality(p, k, r)) ZERO(s->normals + r * width, width);
    FOR(e, own->slopes.count) {
        whole r = own->slopes.row[e], c = own->slopes.column[e];
        if (s->weights[r] != 0) s->q_z[c] += s->weights[r] * s->values[e];
        s->normals[r * width + c] = s->values[e];
    }
    if (first) COPY(slopes + (p->n - first) * width, s->normals, first * width);
    for (int r = first; r < last; r++) {
        double stiffness = term_of(s, &s->now, k, r - first).stiffness;
        FOR(i, stiffness > 0 ? s->nz : 0)
            if (s->normals[r * width + i] != 0) add(width, stiffness * s->normals[r * width + i], s->normals + r * width, s->q + i * width);
    }
    FOR(i, s->barrier > 0 && k < p->steps ? p->n_u : 0) {
        term bounds = bounds_term(s, &s->now, k, i);
        s->q_z[p->n + i] += bounds.pull, s->q[(p->n + i) * (width + 1)] += bounds.stiffness;
    }
    FOR(i, s->nz) s->q[i * width + i] += s->damping / fmax(1, z[i] * z[i]);
    if (!exact) ZERO(s->weights, last);
    evaluate(own->curvature.nonzeros, z, d, s->weights, s->values);
    FOR(e, own->curvature.count) s->q[own->curvature.row[e] * width + own->curvature.column[e]] += s->values[e];
}

/* Minimises over the inputs of interval k, which leaves the value's Hessian and its costate. */
static int eliminate(solver *s, int k)
{
    const problem *p = s->p;
    int n = (int)p->n, n_u = (int)p->n_u, width = s->g.stride;
    double low[MOST_INPUTS], high[MOST_INPUTS], *step = s->feedforward + k * n_u;
    double *q_u = s->q + n * width, *gain = s->product, *costate = s->costates + k * n;
    free_inputs f;
    FOR(i, n_u) low[i] = p->low[i] - s->now.z[k * s->nz + n + i], high[i] = p->high[i] - s->now.z[k * s->nz + n + i];
    if (!bounded_step(n_u, q_u + n, width, s->q_z + n, low, high, step, &f)) return 0;
    ZERO(gain, n_u * width);
    FOR(i, f.count) add(n, -1, q_u + f.index[i] * width, gain + f.index[i] * width);
    solve_free(&f, n, width, gain);
    COPY(costate, s->q_z, n);
    FOR(i, n_u) {
        add(n, step[i], q_u + i * width, costate);
        COPY(s->gains + (k * n_u + i) * n, gain + i * width, n);
        s->expected[0] += step[i] * s->q_z[n + i];
        s->expected[1] += step[i] * dot(n_u, q_u + i * width + n, step) / 2;
    }
    add_product(p->blas, n, n, n_u, width, q_u, gain, s->q);
    FOR(i, n) FOR(j, n) s->v[i * width + j] = (s->q[i * width + j] + s->q[j * width + i]) / 2;
    return isfinite(dot(n, costate, costate));
}

static int still_serves(const solver *s, const model *m, const double *z, int exact)
{
    int near = m->known && (s->p->quadratic || (s->nz >= LARGE && m->exact == exact));
    FOR(i, near && !s->p->quadratic ? s->nz : 0) near &= fabs(z[i] - m->z[i]) < NEAR * MORE(1, fabs(z[i]));
    return near;
}

/* The gradient is always exact, so a large plant may take derivatives from a point nearby. */
static model *model_of(solver *s, int k, int exact, model *later)
{
    const problem *p = s->p;
    const double *z = s->now.z + k * s->nz, *d = p->d + k * p->n_d;
    model *own = s->models + (kept_models(s) > 1 ? k : 0);
    if (still_serves(s, own, z, exact)) return own;
    if (later && !memcmp(d + p->n_d, d + 2 * p->n_d, (size_t)p->n_d * sizeof *d) && still_serves(s, later, z, exact)) return later;
    push_forward(&s->g, d, s->now.schemes[k], exact, own->slopes, own->hessian);
    COPY(own->z, z, s->nz), own->known = 1, own->exact = exact;
    return own;
}

/* The step and the gains; 0 if the model has no minimum. A `guess` need not follow the dynamics. */
static int run_backwards(solver *s, int exact, int guess)
{
    const problem *p = s->p;
    int n = (int)p->n, nz = s->nz, width = s->g.stride, moving = n - (int)p->held;
    double *next = s->end + n + 1, *flowing = next + n;
    model *last = NULL;
    s->expected[0] = s->expected[1] = 0, s->g.counts[SWEEPS]++;
    ZERO(s->q, nz * width), ZERO(s->q_z, nz);
    add_instant(s, (int)p->steps, NULL, exact, NULL);
    COPY(s->v, s->q, n * width), COPY(s->costates + p->steps * n, s->q_z, n);
    for (int k = (int)p->steps - 1; k >= 0; k--) {
        const double *z = s->now.z + k * nz, *d = p->d + k * p->n_d;
        scheme *own = s->now.schemes + k;
        if (guess) suit(&s->g, z, d, own);
        if (!advance(&s->g, z, d, own, s->end, guess)) return 0;
        COPY(next, s->costates + (k + 1) * n, n);
        FOR(i, guess ? moving : 0) add(n, s->end[i] - z[nz + i], s->v + i * width, next);
        ZERO(flowing, n), COPY(flowing, next, moving), ZERO(s->q_z, nz);
        pull_back(&s->g, d, *own, flowing, s->q_z);
        last = model_of(s, k, exact, last);
        COPY(s->q, last->hessian, nz * width);
        add_instant(s, k, next + moving, exact, last->slopes);
        ZERO(s->product, n * width);
        add_product(p->blas, n, nz, n, width, s->v, last->slopes, s->product);
        add_product(p->blas, nz, nz, n, width, last->slopes, s->product, s->q);
        if (!eliminate(s, k)) return 0;
    }
    return 1;
}
