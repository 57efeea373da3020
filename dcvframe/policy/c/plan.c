/* A plan starts as a run of the policy. Where that breaks a constraint, its inputs get the least
 * change that keeps them all. */

#define N_PLANNED (LOOKAHEAD * N_U)
#define N_LIMITS (N_ROWS + 4 * N_U) /* in a step: constraints, then bounds and moves, up and down */

/* A `plan` has the inputs u, where they lead in z, and the constraints' `rows` for its `steps`. */
typedef struct {
    const look_ahead *o;
    const memory *s;
    work *space;
    double (*margins)[N_ROWS], (*rates)[N_U];
    interval *at;
} planner;

/* Apply the plan's inputs or, with `by_policy`, only its first. It ends where the run or the
 * model's values do. */
static void run_plan(const planner *w, plan *p, int steps, int by_policy)
{
    const model *m = w->o->m;
    double window[N_WINDOW];
    memcpy(p->z[0], w->s->estimate, sizeof p->z[0]), memcpy(window, w->s->window, sizeof window);
    for (p->steps = 0; p->steps < steps;) {
        int k = p->steps;
        if (k && by_policy) expected_input(m, w->space, window, p->z[k], p->u[k - 1], p->u[k]);
        for (int i = 0; i < N_U && k; i++) {
            double last = p->u[k - 1][i];
            p->u[k][i] = clip(clip(p->u[k][i], last - w->rates[k][i], last + w->rates[k][i]), -1, 1);
        }
        if (!predict(m, p->z[k], p->u[k], p->z[k + 1], p->rows[k])) return;
        foresee(m, w->s->window, k + 1, p->z[k + 1]);
        if (p->rows[p->steps++][N_ROWS] <= 0) return;
    }
}

static void linearise_plan(planner *w, const plan *p)
{
    for (int k = 0; k < p->steps; k++) linearise_interval(w->o->m, w->space, p->z[k], p->u[k], w->at + k);
}

/* One row's derivative in one step by each scaled input, and by a change made to each z. */
static void row_slopes(const planner *w, int step, int r, double *by_u, double by_z[][N_STATE])
{
    const double *own = w->at[step].rows[r];
    memset(by_u, 0, N_PLANNED * sizeof *by_u);
    memcpy(by_z[step + 1], own + 1 + N_SLOPES, sizeof by_z[0]);
    for (int k = step; k >= 0; k--) {
        double both[N_SLOPES];
        carry_back(w->at + k, by_z[k + 1], k == step ? own : NULL, both);
        memcpy(by_z[k], both, sizeof by_z[0]);
        for (int i = 0; i < N_U; i++) by_u[k * N_U + i] = both[N_STATE + i] * w->o->m->input_scaling[1][i];
    }
}

/* Each step's back-off: for the uncertainty that the inputs after the first cannot undo. */
static void set_margins(planner *w, const plan *p)
{
    const model *m = w->o->m;
    const memory *s = w->s;
    double *by_u = w->space->change, (*by_z)[N_STATE] = w->space->by_z, to_centre[N_STATE];
    if (N_ERRORS > 1) linearise_plan(w, p);
    for (int i = 0; i < N_STATE; i++) to_centre[i] = m->reach[i] > 0 ? m->rest[i] - p->z[p->steps][i] : 0;
    for (int r = 0; r < N_ROWS; r++) {
        double own = 0;
        for (int step = 0, growing = N_ERRORS > 1; step < p->steps; step++) {
            double total = 0, variance = 0, reaction = 0;
            own = clip(m->typical[r], CONCEDES * FADING * own, own);
            if (growing) {
                row_slopes(w, step, r, by_u, by_z);
                for (int k = 1; k <= step + 1; k++) {
                    variance += added_variance(m, s, by_z[k]);
                    /* A change that lasts, less the same a step later, is one for a single step. */
                    for (int i = 0; i < N_STATE; i++) {
                        double pulse = by_z[k][i] - (k <= step ? m->kept[i] * by_z[k + 1][i] : 0);
                        total += larger(fabs(pulse) * m->reach[i] + pulse * to_centre[i], 0);
                    }
                }
                total += for_noise(m, s, by_z[0], variance) + dot(N_STATE, by_z[0], s->errors[0]);
                for (int k = 1; k < N_ERRORS; k++) total += fabs(dot(N_STATE, by_z[0], s->errors[k]));
                for (int i = N_U; i < N_PLANNED; i++) reaction += REACTION * fabs(by_u[i]);
                growing = reaction == 0 || reaction <= total;
                if (growing) own = fmax(own, total - reaction);
            }
            w->margins[step][r] = N_ERRORS > 1 ? m->margins[r] + own + 2 * w->o->slack[r] : w->o->margins[r];
            w->margins[step][r] += (GROWTH + w->o->slack[r]) * (step + 1);
        }
    }
}

/* So that a little more of a wide back-off does not use up all of a narrow one. */
static double weight_of(double margin) { return CONCEDES && margin > WIDE ? WIDE / margin : 1; }

/* The largest violation with the back-off in the first `steps`, and the sum of their squares. */
static double breach(const planner *w, const plan *p, int steps, double *squares)
{
    double most = 0;
    *squares = 0;
    for (int k = 0; k < steps && k < p->steps; k++)
        for (int r = 0; r < N_ROWS; r++) {
            double margin = w->margins[k][r];
            double amount = weight_of(margin) * larger(p->rows[k][r] + margin - w->o->slack[r] / 2, 0);
            most = larger(most, amount), *squares += amount * amount;
        }
    return most;
}

/* The sum of the squared violations of the limits themselves. */
static double broken(const plan *p)
{
    double squares = 0;
    for (int k = 0; k < p->steps; k++)
        for (int r = 0; r < N_ROWS; r++) squares += larger(p->rows[k][r], 0) * p->rows[k][r];
    return squares;
}

/* Every limit's value after the change v, as linearised. */
static void limit_values(const planner *w, const plan *p, const double *v, double values[][N_LIMITS])
{
    const model *m = w->o->m;
    double change[N_SLOPES + N_STATE] = {0}, *next = change + N_SLOPES;
    for (int k = 0; k < p->steps; k++) {
        memcpy(change, next, N_STATE * sizeof *next);
        for (int i = 0; i < N_U; i++) {
            double u = p->u[k][i] + v[k * N_U + i], *own = values[k] + N_ROWS + 4 * i;
            double move = k ? u - p->u[k - 1][i] - v[(k - 1) * N_U + i] : 0;
            change[N_STATE + i] = v[k * N_U + i] * m->input_scaling[1][i];
            own[0] = u - (k ? 1 : w->o->high[i]), own[1] = (k ? -1 : w->o->low[i]) - u;
            own[2] = move - w->rates[k][i], own[3] = -move - w->rates[k][i];
        }
        for (int i = 0; i < N_STATE; i++) next[i] = dot(N_SLOPES, w->at[k].a[i], change);
        for (int r = 0; r < N_ROWS; r++) {
            double row = p->rows[k][r] + dot(N_ROW_SLOPES - 1, w->at[k].rows[r] + 1, change);
            values[k][r] = weight_of(w->margins[k][r]) * (row + w->margins[k][r]);
        }
    }
}

static void limit_normal(const planner *w, int step, int limit, int first, double *normal)
{
    if (limit < N_ROWS) {
        double weight = weight_of(w->margins[step][limit]);
        row_slopes(w, step, limit, normal, w->space->by_z);
        for (int j = 0; j < (step + 1) * N_U; j++) normal[j] *= weight;
    } else {
        int kind = (limit - N_ROWS) % 4, at = step * N_U + (limit - N_ROWS) / 4;
        memset(normal, 0, N_PLANNED * sizeof *normal);
        normal[at] = kind % 2 ? -1 : 1;
        if (kind > 1 && step) normal[at - N_U] = -normal[at];
    }
    memset(normal, 0, first * N_U * sizeof *normal);
}

/* The weights that make all of them hold with equality. The Cholesky factor is new from `stale`. */
static void solve_active(active_limit *a, int count, int stale)
{
    for (int i = stale; i < count; i++)
        for (int j = 0; j <= i; j++) {
            double gram = dot(N_PLANNED, a[i].normal, a[j].normal);
            double rest = gram - dot(j, a[i].factor, a[j].factor);
            if (j < i) a[i].factor[j] = rest / a[j].factor[j];
            else a[i].factor[i] = sqrt(larger(rest, 0) + ROUNDING * gram + (a[i].limit < N_ROWS ? SOFT : FIRM));
        }
    for (int i = 0; i < count; i++) {
        a[i].wanted = a[i].offset;
        for (int j = 0; j < i; j++) a[i].wanted -= a[i].factor[j] * a[j].wanted;
        a[i].wanted /= a[i].factor[i];
    }
    for (int i = count - 1; i >= 0; i--) {
        for (int j = i + 1; j < count; j++) a[i].wanted -= a[j].factor[i] * a[j].wanted;
        a[i].wanted /= a[i].factor[i];
    }
}

/* How readily an entry of the plan changes. */
static double ease(int entry) { return 1 + DEFERRAL * (double)(entry / N_U) / LOOKAHEAD; }

/* Lawson and Hanson's active-set method, on the dual problem. */
static void least_change(const planner *w, const plan *p, int first, double *v)
{
    active_limit *a = w->space->active;
    double (*values)[N_LIMITS] = w->space->values;
    int count = 0;
    memset(v, 0, N_PLANNED * sizeof *v);
    for (int added = 0; added < 2 * N_ACTIVE && count < N_ACTIVE; added++) {
        active_limit *next = a + count;
        double most = KEPT;
        int stale = count;
        limit_values(w, p, v, values);
        for (int i = 0; i < count; i++) values[a[i].step][a[i].limit] = 0;
        next->step = -1, next->limit = 0;
        for (int k = 0; k < p->steps; k++)
            for (int j = 0; j < N_LIMITS; j++)
                if (values[k][j] > most) most = values[k][j], next->step = k, next->limit = j;
        if (next->step < 0) break;
        limit_normal(w, next->step, next->limit, first, next->normal);
        next->offset = most - dot(N_PLANNED, next->normal, v), next->weight = 0, count++;
        for (int j = 0; j < N_PLANNED; j++) next->normal[j] *= ease(j);
        while (count) {
            double share = 1;
            int dropped = -1;
            solve_active(a, count, stale);
            for (int i = 0; i < count; i++) {
                double own = a[i].wanted < 0 ? a[i].weight / (a[i].weight - a[i].wanted) : INFINITY;
                if (own < share) share = own, dropped = i;
            }
            for (int i = 0; i < count; i++) a[i].weight += share * (a[i].wanted - a[i].weight);
            if (dropped < 0) break;
            memmove(a + dropped, a + dropped + 1, (--count - dropped) * sizeof *a);
            stale = dropped;
        }
        memset(v, 0, N_PLANNED * sizeof *v);
        for (int i = 0; i < count; i++)
            for (int j = 0; j < N_PLANNED; j++) v[j] -= a[i].weight * a[i].normal[j] * ease(j);
    }
}

/* By Gauss-Newton steps in the inputs from step `first` on. Says whether it keeps the back-off.
 * Where that is out of reach, no limit itself is given up to come nearer to it. */
static int repair(planner *w, plan *p, int first)
{
    double *v = w->space->change, before, after;
    plan *tried = &w->space->tried;
    for (int round = 0; round < REPAIRS && p->steps > first; round++) {
        int halving = 0;
        if (breach(w, p, LOOKAHEAD, &before) <= GROWTH / 2) return 1;
        linearise_plan(w, p);
        least_change(w, p, first, v);
        for (; halving < HALVINGS; halving++) {
            for (int k = 0; k < p->steps; k++)
                for (int i = 0; i < N_U; i++) tried->u[k][i] = p->u[k][i] + v[k * N_U + i] / (1 << halving);
            for (int i = 0; i < N_U; i++) tried->u[0][i] = clip(tried->u[0][i], w->o->low[i], w->o->high[i]);
            run_plan(w, tried, p->steps, 0);
            breach(w, tried, LOOKAHEAD, &after);
            if (tried->steps == p->steps && after < before && (!CONCEDES || broken(tried) <= broken(p))) break;
        }
        if (halving == HALVINGS) break;
        *p = *tried;
    }
    return breach(w, p, LOOKAHEAD, &before) <= GROWTH / 2;
}

/* Make u the first input of the repaired plan, and say whether that keeps the limits themselves.
 * It stays if later inputs can do the work. It is `conceded` if it gives up part of a wide back-off. */
static int follow_plan(const look_ahead *o, const memory *s, const double *holds, double *u, int *conceded)
{
    const model *m = o->m;
    double left = m->horizon - (m->max_age > 0 ? s->window[AT_AGE] : 0), squares;
    planner w = {o, s, o->w, o->w->margins, o->w->rates, o->w->at};
    plan *start = &o->w->start, *p = &o->w->repaired;
    for (int k = 0; k < LOOKAHEAD; k++)
        for (int i = 0; i < N_U; i++) w.rates[k][i] = k < holds[i] ? 0 : m->rates[i];
    memcpy(start->u[0], u, sizeof start->u[0]);
    run_plan(&w, start, m->horizon > 0 ? (int)clip(left, 1, LOOKAHEAD) : LOOKAHEAD, 1);
    set_margins(&w, start);
    for (int first = breach(&w, start, 1, &squares) <= GROWTH / 2; first >= 0; first--) {
        int done;
        *p = *start, done = repair(&w, p, first);
        for (int k = 0; k < p->steps; k++) done &= largest_difference(p->u[k], start->u[k]) <= SMALL_CHANGE;
        if (done) break;
    }
    memcpy(u, p->u[0], sizeof p->u[0]);
    for (int r = 0; CONCEDES && r < N_ROWS && p->steps; r++)
        *conceded |= w.margins[0][r] > WIDE && p->rows[0][r] + w.margins[0][r] > CONCEDED;
    return broken(p) <= 0;
}
