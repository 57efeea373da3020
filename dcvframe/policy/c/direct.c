/* The one root of h = gain (u - law), which takes no search. */

static int find_roots(const curve *c, const double *guess, root *found)
{
    double h[N_U];
    (void)guess;
    outputs(c, N_U, h);
    found->status = ROOT, found->residual = 0;
    for (int i = 0; i < N_U; i++) {
        double u = -h[i] / c->m->direct_gain;
        found->u[i] = clip(u, -1, 1);
        if (fabs(u) > 1) found->status = SATURATED;
    }
    return 1;
}

static int choose(const curve *c, const root *roots, int count, const double *guess, int known)
{
    (void)c, (void)roots, (void)count, (void)guess, (void)known;
    return 0;
}
