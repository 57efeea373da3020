/* One control step: estimate, features, roots, choice, filter. */

/* Leaves the input in s->last_input and gives the status, or -1 if y is not finite. */
static int decide(const model *m, memory *s, const double *y)
{
    double last[N_U], u[N_U], estimate[N_Z + 1] = {0};
    root roots[MAX_STARTS + N_BRANCHES], *chosen;
    curve h;
    int status, count, safe, known = s->known != 0;
    for (int i = 0; i < N_Y; i++)
        if (!isfinite(y[i])) return -1;
    remember(m, s, y);
#if N_Z
    plant_estimate(s->window, estimate);
#endif
    for (int i = 0; i < N_U; i++)
        last[i] = clip(scaled(s->last_input[i], m->input_scaling[0][i], m->input_scaling[1][i]), -1, 1);

    fix_window(&h, m, &m->h, s->window, estimate);
    count = find_roots(&h, last, roots);
    chosen = roots + choose(&h, roots, count, last, known);
    safe = filter(m, s->window, estimate, last, known, chosen->u, u);
    in_plant_units(m, u, s->last_input);
    s->known = 1, s->residual = chosen->residual;
    s->filtered = largest_difference(u, chosen->u) > 0;

    status = chosen->status;
    if (status < FILTERED && s->filtered != 0) status = FILTERED;
    for (int i = 0; i < N_WINDOW && status < OUTSIDE_DATA; i++)
        if (fabs(scaled_entry(m, m->coverage, s->window, i)) > COVERED) status = OUTSIDE_DATA;
    return safe ? status : NO_SAFE_INPUT;
}
