/* The safety filter: the nearest input whose predicted states keep the constraints. */

#if N_ROWS

static double violation(const look_ahead *o, const double *u)
{
    double rows[N_ROWS], sum = 0;
    predicted_rows(o, u, rows, 1);
    for (int r = 0; r < N_ROWS; r++) sum += larger(rows[r] - o->slack[r], 0);
    return sum;
}

/* Move u to the point nearest to `wanted` that keeps the constraints as linearised at u, by
 * Dykstra's alternating projections. Gives the length of the move. */
static double project(const look_ahead *o, const double *wanted, double *u)
{
    double rows[N_ROWS], (*slopes)[N_U] = o->w->row_slopes, nudged[N_ROWS], pushed[N_ROWS] = {0};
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

/* Move u to the input nearest to `wanted` whose rows are at most zero, and say if there is one. */
static int nearest_safe(const look_ahead *o, const double *wanted, double *u)
{
    double start[N_U], before, after;
    if ((before = violation(o, u)) <= SLACK) return 1;
    memcpy(start, u, sizeof start);
    for (int k = 0; k < LINEARISATIONS; k++)
        if (project(o, wanted, u) < SETTLED && (!SINGLE || violation(o, u) <= SLACK)) break;
    if ((after = violation(o, u)) <= SLACK) return 1;
    if (after >= before * BETTER) memcpy(u, start, sizeof start);
    return retreat(o, wanted, u);
}

#endif

/* Moves count from the last input, if that is known or was declared. */
static void find_limits(const model *m, const memory *s, const double *last, limits *box)
{
    for (int i = 0; i < N_U; i++) {
        int real = s->known != 0 || m->anchored[i] != 0;
        box->low[i] = real ? larger(-1, last[i] - m->rates[i]) : -1;
        box->high[i] = real ? smaller(1, last[i] + m->rates[i]) : 1;
        box->holds[i] = 0;
    }
}

/* Filter `wanted` into u, and say whether that is safe. */
static int filter(const model *m, const memory *s, work *w, const double *estimate, const limits *box,
                  const double *wanted, double *u)
{
    int safe = 1;
    for (int i = 0; i < N_U; i++) u[i] = clip(wanted[i], box->low[i], box->high[i]);
#if N_ROWS
    look_ahead o;
    o.m = m, o.w = w, o.low = box->low, o.high = box->high;
#if N_STATE
    double planned[N_U], before[N_U];
    int kept = 1;
    start_looking(&o, s, u);
#if LOOKAHEAD > 1
    int conceded = 0;
    kept = follow_plan(&o, s, box->holds, u, &conceded);
    if (conceded) return 0;
    memcpy(planned, u, sizeof planned), wanted = planned;
    start_looking(&o, s, u);
#endif
    for (int k = 0; k < CORNER_CHOICES; k++) {
        if (k) start_looking(&o, s, u);
        memcpy(before, u, sizeof before);
        if (!(safe = nearest_safe(&o, wanted, u)) || largest_difference(u, before) == 0) break;
    }
    /* With no safe input, the plan weighs this step against the later ones. */
    if (!safe && LOOKAHEAD > 1) memcpy(u, wanted, sizeof planned);
    safe &= kept;
#else
    start_looking(&o, s->window, estimate);
    safe = nearest_safe(&o, wanted, u);
#endif
#endif
    (void)m, (void)s, (void)w, (void)estimate;
    return safe;
}
