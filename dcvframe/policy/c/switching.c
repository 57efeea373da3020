/* Choosing among an input's allowed values. The DCV's root is that of the relaxed problem. */

static int nearest_of(const double *values, int count, double to)
{
    int best = 0;
    for (int k = 1; k < count; k++)
        if (fabs(values[k] - to) < fabs(values[best] - to)) best = k;
    return best;
}

static double scaled_input(const model *m, int i, double raw)
{
    return scaled(raw, m->input_scaling[0][i], m->input_scaling[1][i]);
}

/* Move the dwell on by a step. A last input that is not real makes any value a switch. */
static void count_dwell(const model *m, memory *s)
{
    for (int i = 0; i < N_U; i++) {
        double left = (s->last_input[i] != s->input_before[i] ? m->dwell[i] : s->waiting[i]) - 1;
        s->waiting[i] = larger(left, 0) * s->started;
        s->input_before[i] = s->known != 0 || m->anchored[i] != 0 ? s->last_input[i] : NEVER;
    }
}

/* The scaled values within reach, and their number. If none is, the nearest to the last input. */
static int allowed_values(const model *m, const memory *s, int i, const limits *box, double *out)
{
    double every[N_VALUES];
    int count = 0;
    for (int k = 0; k < N_VALUES; k++) {
        every[k] = scaled_input(m, i, m->values[i][k]);
        if (s->waiting[i] > 0 || (k && every[k] == every[k - 1])) continue;
        if (every[k] >= box->low[i] - ALLOWED && every[k] <= box->high[i] + ALLOWED)
            out[count++] = every[k];
    }
    if (!count) out[count++] = every[nearest_of(every, N_VALUES, scaled_input(m, i, s->last_input[i]))];
    return count;
}

/* One input after the other takes the value whose forecast costs least, or else the nearest. */
static void choose_values(const curve *c, const memory *s, const limits *box, double *u)
{
    const model *m = c->m;
    double allowed[N_VALUES], holds[N_U] = {0};
    for (int i = 0; i < N_U; i++)
        if (s->waiting[i] > 0) allowed_values(m, s, i, box, u + i), holds[i] = s->waiting[i];
    for (int i = 0; i < N_U; i++) {
        int count, best;
        if (m->dwell[i] == 0 || s->waiting[i] > 0) continue;
        count = allowed_values(m, s, i, box, allowed), holds[i] = m->dwell[i];
        best = nearest_of(allowed, count, u[i]);
#if ROLLOUT_STEPS
        int below = 0, above = count - 1, nearest = best, forecast = 0;
        int last = s->known != 0 ? nearest_of(allowed, count, scaled_input(m, i, s->last_input[i])) : -1;
        double least = 0;
        while (below + 1 < count && allowed[below + 1] <= u[i] + ALLOWED) below++;
        while (above > 0 && allowed[above - 1] >= u[i] - ALLOWED) above--;
        for (int k = 0; k < count; k++) {
            double cost;
            if (k == nearest || (k != below && k != above && k != last)) continue;
            if (!forecast++) u[i] = allowed[nearest], least = fmin(forecast_cost(c, u, holds), INFINITY);
            u[i] = allowed[k], cost = forecast_cost(c, u, holds);
            if (cost < least) least = cost, best = k;
        }
#endif
        u[i] = allowed[best];
    }
    (void)holds;
}

/* Filter the continuous inputs, while the others keep their values for as long as they must. */
static int filter_around(const model *m, const memory *s, work *w, const double *estimate, limits box,
                         const double *wanted, double *u)
{
    for (int i = 0; i < N_U; i++) {
        int switched = fabs(wanted[i] - scaled_input(m, i, s->input_before[i])) > ALLOWED;
        box.holds[i] = switched ? m->dwell[i] : s->waiting[i];
        if (m->dwell[i] != 0) box.low[i] = box.high[i] = wanted[i];
    }
    return filter(m, s, w, estimate, &box, wanted, u);
}

/* If that is not safe, try another value for one input: first the nearest for each, and so on. */
static int filter_values(const model *m, const memory *s, work *w, const double *estimate, const limits *box,
                         const double *wanted, double *u)
{
    double allowed[N_VALUES], other[N_U], found[N_U];
    if (filter_around(m, s, w, estimate, *box, wanted, u)) return 1;
    for (int distance = 1; distance < N_VALUES; distance++)
        for (int i = 0; i < N_U; i++) {
            int count = m->dwell[i] != 0 ? allowed_values(m, s, i, box, allowed) : 0;
            int own = nearest_of(allowed, count, wanted[i]);
            for (int k = own - distance; k <= own + distance; k += 2 * distance) {
                if (k < 0 || k >= count) continue;
                memcpy(other, wanted, sizeof other), other[i] = allowed[k];
                if (!filter_around(m, s, w, estimate, *box, other, found)) continue;
                memcpy(u, found, sizeof found);
                return 1;
            }
        }
    return 0;
}

/* Inputs in plant units, without the rounding that scaling leaves. */
static void exactly_allowed(const model *m, double *raw)
{
    for (int i = 0; i < N_U; i++)
        if (m->dwell[i] != 0) raw[i] = m->values[i][nearest_of(m->values[i], N_VALUES, raw[i])];
}
