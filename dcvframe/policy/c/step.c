/* One control step: estimate, features, roots, choice, filter. */

/* Leaves the input in s->last_input and gives the status, or -1 if y cannot be used. `lost` marks
 * readings to skip, and `instead` is a scaled input to take for the root. Both may be NULL, and so
 * may the `previews`. */
static int decide(const model *m, memory *s, work *w, const double *y, const int *lost,
                  const double *previews, const double *instead)
{
    double seen[N_Y + N_U] = {0}, *bias = seen + N_Y, estimate[N_Z + 1] = {0};
    double last[N_U], guess[N_U], wanted[N_U], u[N_U];
    root roots[DIRECT ? 1 : N_BRANCHES ? N_BRANCHES : MAX_STARTS], *chosen;
    limits box;
    curve h;
    int status, count, safe, warning = ROOT;
    for (int i = 0; i < N_SENSORS; i++)
        if (lost && lost[i] ? !FEEDS : !isfinite(y[i])) return -1;
    for (int i = 0; i < N_PREVIEWED && previews; i++)
        if (isinf(previews[i])) return -1;
#if N_STATE
    if (update_estimate(m, s, w, y, lost)) warning = READING_LOST;
#endif
#if FEEDS
    if (s->alarm > 0 && warning == ROOT) warning = MODEL_MISMATCH;
    plant_view(s->estimate, seen);
#else
    memcpy(seen, y, AT_PREVIEWS * sizeof *y);
#endif
    complete_previews(m, previews, m->max_age > 0 ? s->window[AT_AGE] + s->started : 0, seen);
    remember(m, s->window, s->last_input, s->started != 0, seen);
#if N_Z
    plant_estimate(s->window, estimate);
#endif
    for (int i = 0; i < N_U; i++)
        last[i] = clip(scaled(s->last_input[i], m->input_scaling[0][i], m->input_scaling[1][i]), -1, 1);
    with_bias(m, last, bias, guess);

    fix_window(&h, m, w, &m->h, s->window, estimate);
    count = find_roots(&h, guess, roots);
    chosen = roots + choose(&h, roots, count, guess, s->known != 0);
#if HAS_TOUCH_UP
    memcpy(u, chosen->u, sizeof u), plant_touch_up(estimate, u, chosen->u);
#endif
    without_bias(m, instead ? instead : chosen->u, bias, wanted);
    find_limits(m, s, last, &box);
#if N_VALUES
    count_dwell(m, s);
    choose_values(&h, s, &box, wanted);
    safe = filter_values(m, s, w, estimate, &box, wanted, u);
    in_plant_units(m, u, s->last_input), exactly_allowed(m, s->last_input);
#else
    safe = filter(m, s, w, estimate, &box, wanted, u);
    in_plant_units(m, u, s->last_input);
#endif
    s->started = s->known = 1, s->residual = chosen->residual;
    s->filtered = largest_difference(u, wanted) > 0;

    if (!safe) return NO_SAFE_INPUT;
    if (chosen->status == NO_ROOT || warning != ROOT) return chosen->status == NO_ROOT ? NO_ROOT : warning;
    status = s->filtered != 0 ? FILTERED : chosen->status;
    for (int i = 0; i < N_WINDOW; i++)
        if (fabs(scaled_entry(m, m->coverage, s->window, i)) > COVERED) status = OUTSIDE_DATA;
    return status;
}
