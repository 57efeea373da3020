
#include <stddef.h>

/* Runs one after the other, each from the `blank` memory with its own start. `given` and `rows`
 * have one row for each step of each run's length, and `rows` may be NULL. With GRADIENT it sums
 * those of the finite objectives in `gradient`, and gives 0 if the recording ran out of `cells`. */
int run_each(block *b, const memory *blank, int count, const real *start, const real *given, real *rows,
             real *totals, real *gradient, void *cells, int room)
{
    const int width = sizeof b->given / sizeof(real);
#if GRADIENT
    const long size = sizeof *b / sizeof(real);
    recorder own = {b->c, calloc(size, sizeof(real)), calloc(size, sizeof(short)), N_WEIGHTS, (real *)&b->s - b->c,
                    cells, cells, (cell *)cells + room, 0}, *t = &own;
    t->overflowed = !(t->adjoint && t->active);
    for (long i = 0; i < N_WEIGHTS && !t->overflowed; i++) t->active[i] = 1;
    for (; count && !t->overflowed; count--, start += N_START, totals += N_TOTALS) {
#else
    for (; count; count--, start += N_START, totals += N_TOTALS) {
#endif
        b->s = *blank;
        memcpy((char *)&b->s + offsetof(memory, length), start, N_START * sizeof(real));
        for (int step = 0; step < b->s.length; step++, given += width, rows += rows ? N_ROW : 0) {
            if (b->s.outcome != RUNNING) continue;
            memcpy(b->given, given, sizeof b->given);
            ADVANCE(b->c, &b->s, b->w, b->given);
            if (rows) memcpy(rows, (char *)&b->s + offsetof(memory, x), N_ROW * sizeof(real));
        }
        memcpy(totals, (char *)&b->s + offsetof(memory, done), N_TOTALS * sizeof(real));
#if GRADIENT
        if (b->s.outcome == FINISHED && isfinite(b->s.objective) && !t->overflowed) {
            t->adjoint[&b->s.objective - b->c] = 1;
            sweep_back(t);
        }
        t->top = t->cells;
        memset(t->adjoint + N_WEIGHTS, 0, (size - N_WEIGHTS) * sizeof(real));
        memset(t->active + N_WEIGHTS, 0, (size - N_WEIGHTS) * sizeof(short));
    }
    if (!t->overflowed) memcpy(gradient, t->adjoint, N_WEIGHTS * sizeof(real));
    free(t->adjoint), free(t->active);
    return !t->overflowed;
#else
    }
    (void)gradient, (void)cells, (void)room;
    return 1;
#endif
}
