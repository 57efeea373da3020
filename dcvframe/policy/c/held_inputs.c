/* The safety filter's prediction in policies of formats 1 and 2. No new policy has one. */

/* The state now, for each corner of the disturbances, and the inputs that may be chosen. */
typedef struct {
    const model *m;
    work *w;
    const double *low, *high;
    double z[N_CORNERS][N_Z], slack[N_ROWS];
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
    for (int r = 0; r < N_ROWS; r++) o->slack[r] = SINGLE ? HELD_ROUNDOFF : 0;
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
    for (int r = 0; r < N_ROWS; r++) worst[r] = larger(worst[r], rows[r] + m->margins[r] + (SINGLE ? 2 * HELD_ROUNDOFF : 0));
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
