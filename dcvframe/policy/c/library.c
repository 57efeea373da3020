/* The entry points for Python, which passes everything in one block to keep the call short. */

typedef struct {
    model m;
    memory s;
    double y[N_Y];
} block;

int block_step(block *b) { return decide(&b->m, &b->s, b->y); }
