/* Safeguarded Newton iteration within the bounds. */

/* Gaussian elimination on [a | b], in place; the determinant. Without pivoting it stops, and
 * gives 0, unless the symmetric matrix a is positive definite. */
static double eliminate(double a[N_U][N_U + 1], int pivoting)
{
    double determinant = 1;
    for (int k = 0; k < N_U; k++) {
        for (int i = k + 1; i < N_U && pivoting; i++)
            if (fabs(a[i][k]) > fabs(a[k][k]))
                for (int j = 0; j <= N_U; j++) {
                    double kept = a[k][j];
                    a[k][j] = a[i][j], a[i][j] = kept;
                }
        if (!((pivoting ? fabs(a[k][k]) : a[k][k]) > 0)) return 0;
        determinant *= pivoting ? a[k][k] : 1;
        for (int i = k + 1; i < N_U; i++)
            for (int j = N_U; j >= k; j--) a[i][j] -= a[i][k] / a[k][k] * a[k][j];
    }
    return determinant;
}

/* Minus the inverse gain times h, or no step where the gain is singular. */
static void newton_move(work *w, const double *h, double *move)
{
    double (*a)[N_U + 1] = w->system, (*gain)[N_U] = w->gain, least = 1;
    for (int i = 0; i < N_U; i++) {
        memcpy(a[i], gain[i], sizeof gain[i]);
        a[i][N_U] = -h[i], move[i] = 0, least *= FLAT;
    }
    if (!(fabs(eliminate(a, 1)) > least)) return;
    for (int i = N_U - 1; i >= 0; i--) {
        for (int j = i + 1; j < N_U; j++) a[i][N_U] -= a[i][j] * move[j];
        move[i] = a[i][N_U] / a[i][i];
    }
}

static int rises(work *w)
{
    for (int i = 0; i < N_U; i++) {
        for (int j = 0; j < N_U; j++) w->system[i][j] = w->gain[i][j] + w->gain[j][i] - (i == j ? 2 * FLAT : 0);
        w->system[i][N_U] = 0;
    }
    return eliminate(w->system, 0) > 0;
}

/* The move from at->u, with its residual. The status is what it would be as a root. */
static void direction(const curve *c, root *at, double *move)
{
    static const double zero[N_U] = {0};
    double h[N_U], (*gain)[N_U] = c->w->gain;
    int positive = c->m->positive_gain != 0, saturated[N_U];
    evaluate(c, at->u, h);
    at->drift = 0;
    for (int i = 0; i < N_U * N_U && HAS_COST && c->m->trained_gain != 0; i++) {
        double error = gain[i / N_U][i % N_U] / c->m->trained_gain - (i / N_U == i % N_U);
        at->drift += error * error;
    }
    if (!positive) newton_move(c->w, h, move);
    at->status = ROOT;
    for (int i = 0; i < N_U; i++) {
        saturated[i] = fabs(at->u[i]) >= 1 && (positive ? -h[i] : move[i]) * at->u[i] > 0;
        if (!saturated[i]) continue;
        at->status = SATURATED, h[i] = 0;
        for (int j = 0; j < N_U; j++) gain[i][j] = gain[j][i] = i == j;
    }
    at->residual = largest_difference(h, zero);
    if (!positive || rises(c->w)) {
        newton_move(c->w, h, move);
        return;
    }
    /* Where h falls, Newton's method heads for a spurious root; going against h leaves it. */
    at->status = NO_ROOT;
    for (int i = 0; i < N_U; i++) move[i] = at->residual > 0 ? -h[i] / at->residual : !saturated[i];
}

/* The root that `start` leads to, or else the best point seen. No move is longer than the reach,
 * which halves whenever the direction turns back. */
static root iterate(const curve *c, const double *start, double longest)
{
    static const double zero[N_U] = {0};
    double previous[N_U] = {0}, move[N_U], reach = longest, tolerance = c->m->tolerance;
    root at, best;
    memcpy(at.u, start, sizeof at.u);
    at.residual = INFINITY, at.drift = 0, at.status = NO_ROOT, best = at;
    for (int iteration = 0; iteration < c->m->max_iterations; iteration++) {
        double length, along = 0;
        direction(c, &at, move);
        length = largest_difference(move, zero);
        if (at.status != NO_ROOT && at.residual <= tolerance && length * length <= tolerance) {
            /* Single precision stops early, and takes the last move unchecked. */
            for (int i = 0; i < N_U && SINGLE; i++) at.u[i] = clip(at.u[i] + move[i], -1, 1);
            return at;
        }
        if (at.residual < best.residual) best = at, best.status = NO_ROOT;
        if (!(length > 0 && length < INFINITY)) break;
        for (int i = 0; i < N_U; i++) along += move[i] * previous[i];
        if (along < 0) reach = largest_difference(previous, zero) / 2;
        for (int i = 0; i < N_U; i++) {
            double moved = clip(at.u[i] + move[i] * (length > reach ? reach / length : 1), -1, 1);
            previous[i] = moved - at.u[i], at.u[i] = moved;
        }
        reach = smaller(REGROWTH * reach, longest);
    }
    return best;
}
