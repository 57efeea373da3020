/* The constraints at the next instant, for the worst that the present can be. */

#define N_ROW_SLOPES (1 + N_SLOPES + N_STATE) /* the value; by z, by the input, by the next z */

typedef struct {
    const model *m;
    work *w; /* has the `corners` of z */
    const double *low, *high;
    double margins[N_ROWS], slack[N_ROWS]; /* the second is the part of the first that rounding may use */
} look_ahead;

/* z one interval on, and the constraints with the stop condition last; 0 if they have no value. */
static int predict(const model *m, const double *z, const double *u, double *next, double *rows)
{
    double raw[N_U], now[N_STATE];
    in_plant_units(m, u, raw);
#if HAS_SHIFT
    plant_shift(z, next);
#else
    memcpy(next, z, sizeof now);
#endif
    for (int k = 0; k < m->model_substeps; k++) {
        memcpy(now, next, sizeof now);
        plant_advance(now, raw, next);
    }
#if HAS_FINISH
    memcpy(now, next, sizeof now);
    plant_finish(now, raw, next);
#endif
    for (int i = 0; i < N_STATE; i++) next[i] = m->kept[i] != 0 ? next[i] : m->rest[i];
    plant_rows(z, raw, next, rows);
    for (int r = 0; r < N_ROWS; r++)
        if (!(fabs(rows[r]) < LIMIT)) return 0;
    return 1;
}

/* An `interval` has the derivatives of the next z in `a`, and those of its `rows`. */
static void linearise_interval(const model *m, work *w, const double *z, const double *u, interval *out)
{
    double raw[N_U], next[N_STATE];
    in_plant_units(m, u, raw);
    memcpy(next, z, sizeof next);
    linearise(m, w, next, raw, out->a);
    plant_sloped_rows(z, raw, next, (double *)out->rows);
    for (int r = 0; r < N_ROWS; r++)
        for (int j = 1; j < N_ROW_SLOPES; j++) out->rows[r][j] = slope(out->rows[r][j]);
}

/* From a derivative by the next z to that by z and the input; plus a row's own, if one is given. */
static void carry_back(const interval *at, const double *by_next, const double *own, double *out)
{
    for (int j = 0; j < N_SLOPES; j++) out[j] = own ? own[1 + j] : 0;
    for (int i = 0; i < N_STATE; i++)
        for (int j = 0; j < N_SLOPES && by_next[i] != 0; j++) out[j] += by_next[i] * at->a[i][j];
}

/* What one step's Gaussian change adds to a value with this derivative by z. */
static double added_variance(const model *m, const memory *s, const double *by_z)
{
    double variance = s->mismatch * quadratic((const double *)m->mismatch, by_z);
    for (int i = 0; i < N_STATE; i++) variance += m->drift[i] * by_z[i] * by_z[i];
    return variance;
}

static double for_noise(const model *m, const memory *s, const double *by_z, double variance)
{
    double old = 0;
#if N_ERRORS > 1
    old = sqrt(larger(quadratic((const double *)SPREAD(s, OLD), by_z), 0));
#endif
    variance += quadratic((const double *)SPREAD(s, NOISE), by_z);
    return m->sigmas * sqrt(larger(variance, 0)) + old;
}

/* Which corner of the bounded errors is worst is judged under the input u. */
static void start_looking(look_ahead *o, const memory *s, const double *u)
{
    const model *m = o->m;
    double z[N_STATE], by_z[N_SLOPES];
    double (*corners)[N_STATE] = o->w->corners;
    interval *first = &o->w->first;
    for (int i = 0; i < N_STATE; i++) z[i] = s->estimate[i] + (N_ERRORS > 1 ? s->errors[0][i] : 0);
    for (int c = 0; c < N_CORNERS_NOW; c++) memcpy(corners[c], z, sizeof z);
    linearise_interval(m, o->w, z, u, first);
    for (int r = 0; r < N_ROWS; r++) {
        const double *by_next = first->rows[r] + 1 + N_SLOPES;
        carry_back(first, by_next, first->rows[r], by_z);
        o->slack[r] = SINGLE ? ROUNDOFF : 0;
        for (int i = 0; i < N_STATE && SINGLE; i++)
            o->slack[r] += ROUNDOFF * sqrt(m->model_substeps) * larger(fabs(by_z[i]), fabs(by_next[i])) * fabs(z[i]);
        o->margins[r] = m->margins[r] + for_noise(m, s, by_z, added_variance(m, s, by_next)) + 2 * o->slack[r];
#if N_ERRORS > 1
        for (int k = 1; k < N_ERRORS; k++) {
            double side = dot(N_STATE, by_z, s->errors[k]) > 0 ? 1 : -1;
            for (int i = 0; i < N_STATE; i++)
                corners[r][i] += side * s->errors[k][i], corners[N_ROWS + r][i] -= side * s->errors[k][i];
        }
#endif
    }
}

static void predicted_rows(const look_ahead *o, const double *u, double *rows, int hasty)
{
    double next[N_STATE], own[N_ROWS + 1];
    (void)hasty;
    for (int r = 0; r < N_ROWS; r++) rows[r] = -INFINITY;
    for (int c = 0; c < N_CORNERS_NOW; c++) {
        int valid = predict(o->m, o->w->corners[c], u, next, own);
        for (int r = 0; r < N_ROWS; r++) rows[r] = larger(rows[r], valid ? own[r] : LIMIT);
    }
    for (int r = 0; r < N_ROWS; r++) rows[r] = smaller(rows[r] + o->margins[r], LIMIT);
}
