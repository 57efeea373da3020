
#include <stddef.h>

#if GRADIENT
/* Cuts back what the rest of a run adds to the gradient, where its sensitivity to the state, times
 * the `damping`, has a norm above 1. */
static void damp(recorder *t, const memory *s)
{
    real *all = t->adjoint + t->constants, squares = 0;
    const real *by_x = all + offsetof(memory, x) / sizeof(real), *damping = (const real *)&s->damping;
    for (size_t i = 0; i < sizeof s->x / sizeof(real); i++) squares += pow(by_x[i] * damping[i], 2);
    if (!(squares > 1)) return;
    for (size_t i = 0; i < sizeof *s / sizeof(real); i++) all[i] /= sqrt(squares);
    all[offsetof(memory, objective) / sizeof(real)] = 1;
}
#endif

/* Runs one after the other, each from the `blank` memory with its own start. `given` and `rows`
 * have one row for each step of each run's length, and `rows` may be NULL. With GRADIENT it sums
 * those of the finite objectives in `gradient`, each cut back to the memory's `longest` norm, and gives
 * 0 if the recording ran out of `cells`. */
int run_each(block *b, const memory *blank, int count, const real *start, const real *given, real *rows,
             real *totals, real *gradient, void *cells, int room)
{
    const int width = sizeof b->given / sizeof(real);
#if GRADIENT
    const long size = sizeof *b / sizeof(real);
    real *adjoints = calloc(size + 8, sizeof(real)); /* with room to start on a line of the cache */
    recorder own = {b->c, adjoints + (8 - (size_t)adjoints / sizeof(real) % 8), calloc(size, sizeof(short)), N_WEIGHTS, (real *)&b->s - b->c,
                    cells, cells, (cell *)cells + room, 0}, *t = &own;
    t->overflowed = !(adjoints && t->active);
    memset(gradient, 0, N_WEIGHTS * sizeof(real));
    for (; count && !t->overflowed; count--, start += N_START, totals += N_TOTALS) {
        for (t->weights = 0; t->weights < N_WEIGHTS; t->weights++) t->active[t->weights] = 1;
#else
    for (; count; count--, start += N_START, totals += N_TOTALS) {
#endif
        b->s = *blank;
        memcpy((char *)&b->s + offsetof(memory, length), start, N_START * sizeof(real));
        for (int step = 0; step < b->s.length; step++, given += width, rows += rows ? N_ROW : 0) {
            if (b->s.outcome != RUNNING) continue;
#if GRADIENT
            record_pause(t);
            if (step == b->s.learning_steps) memset(t->active, 0, N_WEIGHTS * sizeof(short)), t->weights = 0;
#endif
            memcpy(b->given, given, sizeof b->given);
            ADVANCE(b->c, &b->s, b->w, b->given);
            if (rows) memcpy(rows, (char *)&b->s + offsetof(memory, x), N_ROW * sizeof(real));
        }
#if GRADIENT
        if (b->s.outcome == FINISHED && isfinite(b->s.objective) && !t->overflowed) {
            real squares = 0, share;
            t->adjoint[&b->s.objective - b->c] = 1;
            while (sweep_back(t)) damp(t, &b->s);
            for (long i = 0; i < N_WEIGHTS; i++) squares += t->adjoint[i] * t->adjoint[i];
            b->s.steepness = sqrt(squares), share = fmin(1, b->s.longest / b->s.steepness);
            for (long i = 0; i < N_WEIGHTS && isfinite(squares); i++) gradient[i] += share * t->adjoint[i];
        }
        t->top = t->cells;
        memset(t->adjoint, 0, size * sizeof(real)), memset(t->active, 0, size * sizeof(short));
#endif
        memcpy(totals, (char *)&b->s + offsetof(memory, done), N_TOTALS * sizeof(real));
    }
#if GRADIENT
    free(adjoints), free(t->active);
    return !t->overflowed;
#else
    (void)gradient, (void)cells, (void)room;
    return 1;
#endif
}
