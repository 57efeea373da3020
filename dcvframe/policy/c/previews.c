/* The previews in a window. Each has its present value's place, its row in z, and its length. */

enum { PRESENT, ROW, LENGTH };
#define AT_PREVIEWS (N_Y - N_PREVIEWED)

/* Put them after the measurements in y. One that is not `given`, or comes after a fixed horizon's
 * end, repeats the one before it. */
static void complete_previews(const model *m, const double *given, double age, double *y)
{
    for (int p = 0, k = 0; p < N_PREVIEWS; p++)
        for (int lead = 1; lead <= m->previews[p][LENGTH]; lead++, k++) {
            double before = y[lead > 1 ? AT_PREVIEWS + k - 1 : (int)m->previews[p][PRESENT]];
            int known = given && !isnan(given[k]) && lead <= m->preview_end - age;
            y[AT_PREVIEWS + k] = known ? given[k] : before;
        }
}

/* Add to the next step's measurements y what the window's previews say of that step. */
HELPER void move_previews_on(const model *m, const double *window, double *y)
{
    for (int p = 0, k = AT_PREVIEWS; p < N_PREVIEWS; p++) {
        y[(int)m->previews[p][PRESENT]] = window[k];
        for (int lead = 1; lead <= m->previews[p][LENGTH]; lead++, k++)
            y[k] = window[k + (lead < m->previews[p][LENGTH])];
    }
}

/* Set the previewed disturbances in z to their values so many steps on. */
HELPER void foresee(const model *m, const double *window, int steps, double *z)
{
    for (int p = 0, k = AT_PREVIEWS; p < N_PREVIEWS; k += (int)m->previews[p++][LENGTH])
        z[(int)m->previews[p][ROW]] = window[k + (int)smaller(steps, m->previews[p][LENGTH]) - 1];
}
