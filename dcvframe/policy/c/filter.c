/* The safety filter: the nearest input whose predicted states keep the constraints. */

#if N_ROWS

/* The state now, for each corner of the disturbances, and the inputs that may be chosen. */
typedef struct {
    const model *m;
    const double *low, *high;
    double z[N_CORNERS][N_Z];
    int steps;
} look_ahead;

static void advance(const model *m, double *z, const double *raw)
{
    double next[N_Z];
    for (int k = 0; k < m->substeps; k++) {
        plant_advance(z, raw, next);
        memcpy(z, next, sizeof next);
    }
}

static void start_looking(look_ahead *o, const double *window, const double *estimate)
{
    const model *m = o->m;
    double age = window[AT_AGE];
    o->steps = (int)(m->horizon > 0 ? clip(m->horizon - age, 1, m->lookahead) : m->lookahead);
    for (int c = 0; c < N_CORNERS; c++) {
        for (int i = 0; i < N_Z; i++) o->z[c][i] = m->known[i] != 0 ? estimate[i] : m->corners[c][i];
        for (int lag = DELAY; lag > 0; lag--)
            if (age >= lag) advance(m, o->z[c], window + AT_INPUTS + (lag - 1) * N_U);
    }
}

/* One interval on from z. Raises `worst` to the rows' values, or gives 0 if they have none. */
static int predict(const model *m, double *z, const double *u, double *worst)
{
    double raw[N_U], before[N_Z], rows[N_ROWS];
    in_plant_units(m, u, raw);
    memcpy(before, z, sizeof before);
    advance(m, z, raw);
    plant_rows(before, raw, z, rows);
    for (int r = 0; r < N_ROWS; r++)
        if (!(fabs(rows[r]) < LIMIT)) return 0;
    for (int r = 0; r < N_ROWS; r++) worst[r] = larger(worst[r], rows[r] + m->margins[r]);
    return 1;
}

/* Each row at its worst corner, when u is followed by the best plan for that row: holding u, or
 * heading for a backup input. With `hasty`, rows that are safe may be left too high. */
static void predicted_rows(const look_ahead *o, const double *u, double *rows, int hasty)
{
    const model *m = o->m;
    for (int r = 0; r < N_ROWS; r++) rows[r] = -LIMIT;
    for (int c = 0; c < N_CORNERS; c++) {
        double start[N_Z], first[N_ROWS], best[N_ROWS];
        int valid, unsafe = 1;
        memcpy(start, o->z[c], sizeof start);
        for (int r = 0; r < N_ROWS; r++) first[r] = -LIMIT, best[r] = LIMIT;
        valid = predict(m, start, u, first);
        for (int plan = -1; plan < N_BACKUPS && valid && (unsafe || !hasty); plan++) {
            double z[N_Z], v[N_U], worst[N_ROWS];
            memcpy(z, start, sizeof z), memcpy(v, u, sizeof v), memcpy(worst, first, sizeof worst);
            for (int k = 1; k < o->steps; k++) {
                for (int i = 0; i < N_U && plan >= 0; i++)
                    v[i] = clip(m->backups[plan][i], v[i] - m->rates[i], v[i] + m->rates[i]);
                if (!predict(m, z, v, worst)) break;
            }
            unsafe = 0;
            for (int r = 0; r < N_ROWS; r++) unsafe |= (best[r] = smaller(best[r], worst[r])) > 0;
        }
        for (int r = 0; r < N_ROWS; r++) rows[r] = larger(rows[r], best[r]);
    }
}

static double violation(const look_ahead *o, const double *u)
{
    double rows[N_ROWS], sum = 0;
    predicted_rows(o, u, rows, 1);
    for (int r = 0; r < N_ROWS; r++) sum += larger(rows[r], 0);
    return sum;
}

/* Move u to the point nearest to `wanted` that keeps the constraints as linearised at u, by
 * Dykstra's alternating projections. Gives the length of the move. */
static double project(const look_ahead *o, const double *wanted, double *u)
{
    double rows[N_ROWS], slopes[N_ROWS][N_U], nudged[N_ROWS], pushed[N_ROWS] = {0};
    double v[N_U], cut[N_U] = {0}, moved;
    predicted_rows(o, u, rows, 0);
    for (int i = 0; i < N_U; i++) {
        double nudge = u[i] > 0 ? -DIFFERENCE : DIFFERENCE;
        memcpy(v, u, sizeof v);
        v[i] += nudge;
        predicted_rows(o, v, nudged, 0);
        for (int r = 0; r < N_ROWS; r++) slopes[r][i] = (nudged[r] - rows[r]) / nudge;
    }
    memcpy(v, wanted, sizeof v);
    for (int sweep = 0; sweep < SWEEPS; sweep++) {
        double change = 0;
        for (int r = 0; r < N_ROWS; r++) {
            double value = rows[r], size = 0, push;
            for (int i = 0; i < N_U; i++)
                value += slopes[r][i] * (v[i] - u[i]), size += slopes[r][i] * slopes[r][i];
            if (size < LEAST_SLOPE) continue;
            push = larger(value / size, -pushed[r]);
            pushed[r] += push, change += fabs(push) * sqrt(size);
            for (int i = 0; i < N_U; i++) v[i] -= push * slopes[r][i];
        }
        for (int i = 0; i < N_U; i++) {
            double loose = v[i] + cut[i], inside = clip(loose, o->low[i], o->high[i]);
            change += fabs(inside - v[i]), v[i] = inside, cut[i] = loose - inside;
        }
        if (change < SWEPT) break;
    }
    moved = largest_difference(u, v);
    memcpy(u, v, sizeof v);
    return moved;
}

/* From the nearest safe candidate, as far towards u as is safe. If no candidate is safe, take
 * the least unsafe of them and u, and give 0. */
static int retreat(const look_ahead *o, const double *wanted, double *u)
{
    double best[N_U], v[N_U], least = violation(o, u), nearest = INFINITY;
    memcpy(best, u, sizeof best);
    for (int k = 0; k < N_CANDIDATES; k++) {
        double amount, distance;
        for (int i = 0; i < N_U; i++) v[i] = clip(o->m->candidates[k][i], o->low[i], o->high[i]);
        amount = violation(o, v), distance = squared_distance(v, wanted);
        if (amount <= SLACK ? distance < nearest : amount < least * BETTER) {
            memcpy(best, v, sizeof best);
            least = amount <= SLACK ? 0 : amount, nearest = amount <= SLACK ? distance : nearest;
        }
    }
    for (int k = 0; k < BISECTIONS && least == 0; k++) {
        for (int i = 0; i < N_U; i++) v[i] = (best[i] + u[i]) / 2;
        memcpy(violation(o, v) <= SLACK ? best : u, v, sizeof v);
    }
    memcpy(u, best, sizeof best);
    return least == 0;
}

static int keep_constraints(const model *m, const double *window, const double *estimate,
                            const double *low, const double *high, const double *wanted, double *u)
{
    double start[N_U], before, after;
    look_ahead o;
    o.m = m, o.low = low, o.high = high;
    start_looking(&o, window, estimate);
    if ((before = violation(&o, u)) <= SLACK) return 1;
    memcpy(start, u, sizeof start);
    for (int k = 0; k < LINEARISATIONS; k++)
        if (project(&o, wanted, u) < SETTLED) break;
    if ((after = violation(&o, u)) <= SLACK) return 1;
    if (after >= before * BETTER) memcpy(u, start, sizeof start);
    return retreat(&o, wanted, u);
}

#endif

/* Filter `wanted` into u, and say whether that is safe. Rate limits count from a `known` input. */
static int filter(const model *m, const double *window, const double *estimate, const double *last,
                  int known, const double *wanted, double *u)
{
    double low[N_U], high[N_U];
    for (int i = 0; i < N_U; i++) {
        low[i] = known ? larger(-1, last[i] - m->rates[i]) : -1;
        high[i] = known ? smaller(1, last[i] + m->rates[i]) : 1;
        u[i] = clip(wanted[i], low[i], high[i]);
    }
#if N_ROWS
    return keep_constraints(m, window, estimate, low, high, wanted, u);
#else
    (void)window, (void)estimate;
    return 1;
#endif
}
