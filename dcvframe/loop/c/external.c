
typedef int in_double(void *state, const double *y, const int *lost, const double *previews, double *u);
typedef int in_single(void *state, const float *y, const int *lost, const float *previews, float *u);

/* Goes on for `count` steps under an exported policy, with a row of `given` for each. */
void run_with(block *b, void (*step)(void), void *state, int count, const real *given)
{
    const int width = sizeof b->given / sizeof(real), n_u = sizeof b->s.last_input / sizeof(real);
    for (; count && b->s.outcome == RUNNING; count--, given += width) {
        PRECISION y[N_READINGS + 1], u[sizeof b->s.last_input / sizeof(real)];
        int status;
        memcpy(b->given, given, sizeof b->given);
        SENSE(b->c, &b->s, b->w, b->given);
        for (int i = 0; i < N_READINGS; i++) y[i] = i < N_Y ? b->s.shown[i] : given[width - N_READINGS + i];
        status = ((STEP *)step)(state, y, 0, y + N_Y, u);
        for (int i = 0; i < n_u; i++) b->s.last_input[i] = u[i];
        if (status < 0) b->s.outcome = FAILED;
        else ACT(b->c, &b->s, b->w, b->given);
    }
}
