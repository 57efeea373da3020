/* What the policy is expected to do in a later step of the safety filter's plan. */

/* Moves the window on to z. From the `last` input, the likeliest branch or Newton's root nearby. */
static void expected_input(const model *m, work *w, double *window, const double *z, const double *last, double *u)
{
    double seen[N_Y + N_U], raw[N_U], estimate[N_Z + 1];
    root found[N_BRANCHES + 1];
    curve c;
    plant_view(z, seen);
    move_previews_on(m, window, seen);
    in_plant_units(m, last, raw);
    remember(m, window, raw, 1, seen);
    plant_estimate(window, estimate);
    fix_window(&c, m, w, &m->h, window, estimate);
    with_bias(m, last, seen + N_Y, found[0].u);
#if N_BRANCHES || DIRECT
    find_roots(&c, last, found);
#else
    for (int k = 0; k < NEWTON_STEPS; k++) {
        double h[N_U], move[N_U];
        evaluate(&c, found[0].u, h);
        newton_move(w, h, move);
        for (int i = 0; i < N_U; i++) found[0].u[i] = clip(found[0].u[i] + slope(move[i]), -1, 1);
    }
#endif
    without_bias(m, found[0].u, seen + N_Y, u);
}
