/* Where to start Newton's method, and which of the roots to take. */

typedef struct {
    double u[MAX_STARTS][N_U], reach[MAX_STARTS];
    int count;
} starts;

static void add_start(starts *s, const double *u, double reach)
{
    if (s->count == MAX_STARTS) return;
    memcpy(s->u[s->count], u, sizeof s->u[0]);
    s->reach[s->count++] = reach;
}

#if N_POINTS == 0

static void find_starts(const curve *c, const double *guess, starts *s)
{
    (void)c;
    add_start(s, guess, LOCAL_REACH);
}

#elif LEAN

/* A contrastive h points to its root from afar. So the last input, and that with each entry near
 * either bound, suggest a root each. Those that differ are kept. */
static void find_starts(const curve *c, const double *guess, starts *s)
{
    for (int probe = -1; probe < 2 * N_U && s->count < MAX_STARTS; probe++) {
        double u[N_U], h[N_U];
        int fresh = 1;
        memcpy(u, guess, sizeof u);
        if (probe >= 0) u[probe / 2] = probe % 2 ? PROBE : -PROBE;
        if (probe >= 0 && largest_difference(u, guess) < SAME_START) continue;
        scan(c, 1, u, h);
        for (int i = 0; i < N_U; i++) u[i] = clip(u[i] - h[i] / c->m->trained_gain, -1, 1);
        for (int k = 0; k < s->count; k++) fresh &= largest_difference(s->u[k], u) >= SAME_START;
        if (fresh) add_start(s, u, REACH);
    }
}

#elif N_U == 1

static void add_crossing(const curve *c, const double *u, const double *h, starts *s)
{
    if ((h[0] < 0) != (h[1] < 0) && (h[0] < 0 || c->m->positive_gain == 0)) {
        double secant = u[0] + (u[1] - u[0]) * (h[0] / (h[0] - h[1]));
        add_start(s, &secant, u[1] - u[0]);
    }
}

static double bend(const double *h, int i)
{
    return i == 0 || i == N_POINTS - 1 ? 0 : fabs(h[i - 1] - 2 * h[i] + h[i + 1]);
}

/* Each change of sign on a grid. Cells where h is bent and near zero are divided further. */
static void find_starts(const curve *c, const double *guess, starts *s)
{
    const double *u = (const double *)c->m->points, spacing = 2.0 / (N_POINTS - 1);
    double *h = c->w->suggested;
    int nearest = 0;
    (void)guess;
    scan(c, N_POINTS, u, h);
    if (c->m->positive_gain != 0 && h[0] >= 0) add_start(s, u, spacing);
    for (int i = 0; i + 1 < N_POINTS; i++) {
        double bent = larger(bend(h, i), bend(h, i + 1));
        double clear = (h[i] < 0) != (h[i + 1] < 0) ? 0 : smaller(fabs(h[i]), fabs(h[i + 1]));
        if (bent > clear + BEND * fabs(h[i + 1] - h[i])) {
            double fine_u[PARTS + 1], fine_h[PARTS + 1];
            for (int k = 0; k < PARTS; k++) fine_u[k] = u[i] + k * (spacing / PARTS);
            fine_u[PARTS] = u[i + 1], fine_h[0] = h[i], fine_h[PARTS] = h[i + 1];
            scan(c, PARTS - 1, fine_u + 1, fine_h + 1);
            for (int k = 0; k < PARTS; k++) add_crossing(c, fine_u + k, fine_h + k, s);
        } else {
            add_crossing(c, u + i, h + i, s);
        }
        if (fabs(h[i + 1]) < fabs(h[nearest])) nearest = i + 1;
    }
    if (c->m->positive_gain != 0 && h[N_POINTS - 1] < 0) add_start(s, u + N_POINTS - 1, spacing);
    if (s->count == 0) add_start(s, u + nearest, spacing);
}

#else

/* Each point suggests a root. The surest suggestions that differ are kept, and the last input. */
static void find_starts(const curve *c, const double *guess, starts *s)
{
    const double *points = (const double *)c->m->points;
    double *u = c->w->suggested, *doubt = c->w->doubt;
    scan(c, N_POINTS, points, u);
    memset(doubt, 0, sizeof c->w->doubt);
    for (int k = 0; k < N_POINTS * N_U; k++) {
        double suggested = c->m->positive_gain != 0 ? clip(points[k] - u[k], -1, 1) : points[k];
        doubt[k / N_U] += fabs(c->m->positive_gain != 0 ? suggested - points[k] : u[k]);
        u[k] = suggested;
    }
    while (s->count < MAX_STARTS - 1) {
        int best = 0;
        for (int p = 1; p < N_POINTS; p++) best = doubt[p] < doubt[best] ? p : best;
        if (!(doubt[best] < INFINITY)) break;
        add_start(s, u + best * N_U, REACH);
        for (int p = 0; p < N_POINTS; p++)
            if (largest_difference(u + p * N_U, u + best * N_U) < SAME_START) doubt[p] = INFINITY;
    }
    add_start(s, guess, REACH);
}

#endif

/* The distinct roots or, if there is none, the best point; and their number. */
static int find_roots(const curve *c, const double *guess, root *roots)
{
    starts s;
    root all[MAX_STARTS];
    int count = 0, best = 0, accepted = SATURATED;
    s.count = 0;
    find_starts(c, guess, &s);
    for (int k = 0; k == 0 || k < s.count; k++) {
        all[k] = iterate(c, s.u[k], s.reach[k]);
        if (all[k].residual < all[best].residual) best = k;
        /* Without a sign to go by, a slope towards a bound is weak evidence beside a true root. */
        if (all[k].status == ROOT && c->m->positive_gain == 0) accepted = ROOT;
    }
    for (int k = 0; k < s.count; k++) {
        int fresh = all[k].status <= accepted;
        for (int j = 0; j < count; j++)
            fresh &= largest_difference(roots[j].u, all[k].u) > SAME_ROOT;
        if (fresh) roots[count++] = all[k];
    }
    if (count == 0) roots[count++] = all[best];
    return count;
}

/* The root of lowest cost, with hysteresis for the branch of the last input if that is `known`. */
static int choose(const curve *c, const root *roots, int count, const double *guess, int known)
{
    int nearest = 0, best;
    for (int k = 1; k < MAX_STARTS && k < count; k++)
        if (squared_distance(roots[k].u, guess) < squared_distance(roots[nearest].u, guess))
            nearest = k;
    best = nearest;
#if HAS_COST
    double least = INFINITY, value[N_U];
    curve cost;
    if (count > 1) fix_window(&cost, c->m, c->w, &c->m->cost, c->window, c->estimate);
    for (int k = 0; k < count && count > 1; k++) {
        double score;
        scan(&cost, 1, roots[k].u, value);
        score = value[0] - (known && k == nearest ? HYSTERESIS : 0) + roots[k].drift;
        if (score < least) least = score, best = k;
    }
#endif
    (void)c, (void)known;
    return best;
}
