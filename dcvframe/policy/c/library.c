/* The entry points for Python, which passes everything in one block to keep the call short. */

typedef struct {
    model m;
    memory s;
    struct {
        double y[N_SENSORS], lost[N_SENSORS], instead[N_U], previews[N_PREVIEWED + 1];
    } given;
    work w;
} block;

size_t block_size(void) { return sizeof(block); }

int block_step(block *b) { return decide(&b->m, &b->s, &b->w, b->given.y, NULL, b->given.previews, NULL); }

/* With lost readings, or an input that is no NaN to take for the root. */
int block_unusual_step(block *b)
{
    int lost[N_SENSORS];
    for (int i = 0; i < N_SENSORS; i++) lost[i] = b->given.lost[i] != 0;
    const double *instead = isnan(b->given.instead[0]) ? NULL : b->given.instead;
    return decide(&b->m, &b->s, &b->w, b->given.y, lost, b->given.previews, instead);
}
