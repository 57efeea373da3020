/* Roots that a network gives directly, and the choice among them by a forecast. */

#define GATES (N_BRANCHES * N_U) /* where they are among the outputs */

/* The likely branches that differ, likeliest first; and their number. */
static int find_roots(const curve *c, const double *guess, root *roots)
{
    double out[N_OUT], *gate = out + GATES, highest = 0;
    int count = 0;
    (void)guess;
    outputs(c, N_OUT, out);
    for (int rank = 0; rank < N_BRANCHES; rank++) {
        root *next = roots + count;
        int head = 0, fresh = 1;
        for (int k = 1; k < N_BRANCHES; k++) head = gate[k] > gate[head] ? k : head;
        if (rank == 0) highest = gate[head];
        else if (!(gate[head] > highest - UNLIKELY)) break;
        gate[head] = -INFINITY, next->status = ROOT, next->residual = 0;
        for (int i = 0; i < N_U; i++) {
            next->u[i] = clip(out[head * N_U + i], -1, 1);
            if (fabs(out[head * N_U + i]) > 1) next->status = SATURATED;
        }
        for (int k = 0; k < count; k++) fresh &= largest_difference(roots[k].u, next->u) > SAME_BRANCH;
        count += fresh;
    }
    return count;
}

#if ROLLOUT_STEPS
/* The cost of u, then of the likeliest branch in each step, and then the cost-to-go. Each input
 * keeps its value in u for as many steps as `holds` says, unless that is NULL. */
static double forecast_cost(const curve *now, const double *u, const double *holds)
{
    const model *m = now->m;
    double z[N_Z], next[N_Z + N_Y + 3], *cost = next + N_Z + AT_PREVIEWS, y[N_Y], total = 0, value;
    double window[N_WINDOW], raw[N_U];
    double left = m->rollout_horizon - (m->max_age > 0 ? now->window[AT_AGE] : 0);
    root roots[N_BRANCHES];
    curve c;
    memcpy(z, now->estimate, sizeof z), memcpy(window, now->window, sizeof window);
    memcpy(roots[0].u, u, sizeof roots[0].u);
    for (int step = 0; step < ROLLOUT_STEPS; step++) {
        for (int i = 0; i < N_U && holds; i++)
            if (step < holds[i]) roots[0].u[i] = u[i];
        in_plant_units(m, roots[0].u, raw);
        plant_ahead(z, raw, next);
        memcpy(z, next, sizeof z);
        total += cost[0];
        if (cost[1] != 0 || (m->rollout_horizon > 0 && step + 1 >= left)) return total + cost[2];
        for (int i = 0; i < AT_PREVIEWS; i++)
            if (!isfinite(y[i] = next[N_Z + i])) return INFINITY;
        foresee(m, window, 1, z), move_previews_on(m, window, y);
        remember(m, window, raw, 1, y);
        fix_window(&c, m, now->w, step + 1 < ROLLOUT_STEPS ? &m->h : &m->cost, window, z);
        if (step + 1 < ROLLOUT_STEPS) find_roots(&c, u, roots);
    }
    outputs(&c, 1, &value);
    return total + m->least_cost + m->cost_range * value * value;
}
#endif

/* The root whose forecast costs least, with the first as the one to beat. */
static int choose(const curve *c, const root *roots, int count, const double *guess, int known)
{
    int best = 0;
#if ROLLOUT_STEPS
    double least = INFINITY;
    for (int k = 0; k < count && count > 1; k++) {
        double cost = forecast_cost(c, roots[k].u, NULL) - (k == 0 ? MARGIN * c->m->cost_range : 0);
        if (cost < least) least = cost, best = k;
    }
#endif
    (void)c, (void)roots, (void)count, (void)guess, (void)known;
    return best;
}
