
typedef int stepper(void *state, const PRECISION *y, const int *lost, const PRECISION *previews, PRECISION *u);
typedef int setter(void *state, int parameter, PRECISION value);

/* Goes on for `count` steps under an exported policy, with a row of `given` for each. */
void run_with(block *b, stepper *step, setter *set, void *state, int count, const real *given)
{
    const int width = sizeof b->given / sizeof(real), n_u = sizeof b->s.last_input / sizeof(real);
    for (; count && b->s.outcome == RUNNING; count--, given += width) {
        PRECISION y[N_READINGS + 1], u[sizeof b->s.last_input / sizeof(real)];
        int status;
        memcpy(b->given, given, sizeof b->given);
        SENSE(b->c, &b->s, b->w, b->given);
        for (int i = 0; i < N_READINGS; i++) y[i] = i < N_PRESENT ? b->s.shown[i] : given[width - N_READINGS + i];
        for (int i = N_Y; i < N_PRESENT; i++) set(state, i - N_Y, y[i]);
        status = step(state, y, 0, y + N_PRESENT, u);
        for (int i = 0; i < n_u; i++) b->s.last_input[i] = u[i];
        if (status < 0) b->s.outcome = FAILED;
        else ACT(b->c, &b->s, b->w, b->given);
    }
}
