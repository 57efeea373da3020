
/* Reverse differentiation. An assignment leaves the place and the partial derivative of each real
 * that it read, its own place, and their count. A product or an equation leaves its arguments, and
 * the function that goes back through it. Only what depends on the weights is `active`, and recorded. */

#include <stdlib.h>

#define MOST_ARGUMENTS 8
#define PAUSE (-1L - 0x7fffffff) /* in place of a count */
#define EACH(counter, length) _Pragma("omp simd") for (counter = 0; counter < (length); counter++)

typedef void reverse(const real **in, const real *seed, real **by);
typedef union {
    real value;
    long whole;
    const int *sizes;
    reverse *back;
} cell;

typedef struct {
    const real *block; /* which starts with the constants, and they with the weights */
    real *adjoint;
    short *active;
    long weights, constants;
    cell *cells, *top, *end;
    int overflowed;
} recorder;

/* Where the cells end, the recording starts over and gives no gradient. */
#define RESERVE(count) if (t->end - t->top < (count)) t->overflowed = 1, t->top = t->cells
#define BEGIN(count) \
    RESERVE((count) + 3); \
    cell *top = t->top
#define DEPENDS(source, partial) \
    if (t->active[&(source) - t->block]) top[0].whole = &(source) - t->block, top[1].value = (partial), top += 2
#define END(target) end_assignment(t, top, &(target) - t->block)

/* A derivative with no value, as of a root at zero, counts as zero. */
HELPER real known(real derivative) { return fabs(derivative) < INFINITY ? derivative : 0; }

HELPER void end_assignment(recorder *t, cell *top, long place)
{
    long count = (top - t->top) / 2;
    if (count || t->active[place]) top[0].whole = place, top[1].whole = count, t->top = top + 2;
    t->active[place] = count > 0;
}

HELPER int any_active(const recorder *t, long place, int size)
{
    short any = 0;
    if (place < t->constants) return place < t->weights;
#pragma omp simd reduction(| : any)
    for (int i = 0; i < size; i++) any |= t->active[place + i];
    return any;
}

/* In a loop, a source has its place, its entries and its partial derivatives, of which one may serve all. */
#define TAKES(source, entries, count) \
    (any_active(t, &(source) - t->block, entries) \
     && (top[0].whole = &(source) - t->block, top[1].whole = entries, top[2].whole = count, top += 3 + count))
#define END_LOOP(target, length) end_loop(t, top, &(target) - t->block, length)

HELPER void end_loop(recorder *t, cell *top, long place, int length)
{
    const short active = top > t->top;
    short *flags = t->active + place;
    if (!active && !any_active(t, place, length)) return;
    top[0].whole = place, top[1].whole = top - t->top, top[2].whole = -MOST_ARGUMENTS - length, t->top = top + 3;
    int i;
    EACH(i, length) flags[i] = active;
}

static void undo_loop(recorder *t, int length)
{
    real seed[length], *own = t->adjoint + t->top[-2].whole;
    const cell *end = t->top - 2;
    int i;
    EACH(i, length) seed[i] = own[i], own[i] = 0;
    t->top -= 2 + t->top[-1].whole;
    for (const cell *each = t->top; each < end; each += 3 + each[2].whole) {
        real *by = t->adjoint + each[0].whole, sum = 0;
        const real *partials = &each[3].value, shared = known(*partials);
        if (each[1].whole == 1) {
            for (i = 0; i < length; i++) sum += seed[i] * (each[2].whole == 1 ? shared : known(partials[i]));
            *by += sum;
        } else if (each[2].whole == 1) {
            EACH(i, length) by[i] += seed[i] * shared;
        } else {
            EACH(i, length) by[i] += seed[i] * known(partials[i]);
        }
    }
}

/* After the `count` arguments comes the result, of which only the first entries are `varying`. */
static void record_call(recorder *t, reverse *back, int count, const int *sizes, const real **arrays, int varying)
{
    long result = arrays[count] - t->block, needed = count + 5;
    int active = 0;
    for (int k = 0; k < count; k++) active |= any_active(t, arrays[k] - t->block, sizes[k]), needed += sizes[k];
    if (!active && !any_active(t, result, sizes[count])) return;
    short *flags = t->active + result;
    int i;
    EACH(i, sizes[count]) flags[i] = active && i < varying;
    RESERVE(needed);
    if (t->end - t->top < needed) return;
    for (int k = 0; k <= count; k++) {
        long place = arrays[k] - t->block;
        if (k < count && place >= t->constants) memcpy(t->top, arrays[k], sizes[k] * sizeof(real)), t->top += sizes[k];
        t->top++->whole = k == count || any_active(t, place, sizes[k]) ? place : -1 - place;
    }
    t->top[0].sizes = sizes, t->top[1].back = back, t->top[2].whole = -count, t->top += 3;
}

static void undo_call(recorder *t, int count)
{
    const real *in[MOST_ARGUMENTS];
    real *by[MOST_ARGUMENTS], *seed = t->adjoint + t->top[-3].whole;
    const int *sizes = t->top[-2].sizes;
    reverse *back = t->top[-1].back;
    int any = 0;
    t->top -= 3;
    for (int k = count - 1; k >= 0; k--) {
        long stored = (--t->top)->whole, place = stored < 0 ? -1 - stored : stored;
        by[k] = stored < 0 ? NULL : t->adjoint + place;
        in[k] = place < t->constants ? t->block + place : &(t->top -= sizes[k])->value;
    }
    for (int i = 0; i < sizes[count]; i++) any |= seed[i] != 0;
    if (any) back(in, seed, by), memset(seed, 0, sizes[count] * sizeof(real));
}

static void record_pause(recorder *t)
{
    RESERVE(1);
    t->top++->whole = PAUSE;
}

/* Carry the adjoints back to the last pause, and give 1; or else to the start of the recording. */
static int sweep_back(recorder *t)
{
    while (t->top > t->cells) {
        long count = (--t->top)->whole;
        if (count == PAUSE) return 1;
        if (count < 0) {
            count < -MOST_ARGUMENTS ? undo_loop(t, -count - MOST_ARGUMENTS) : undo_call(t, -count);
            continue;
        }
        real *own = t->adjoint + (--t->top)->whole, seed = *own;
        *own = 0, t->top -= 2 * count;
        for (const cell *each = t->top; seed != 0 && count--; each += 2)
            t->adjoint[each[0].whole] += seed * known(each[1].value);
    }
    return 0;
}

HELPER void add_finite(int size, const real *from, real *to)
{
    int i;
    if (!to) return;
    EACH(i, size) to[i] += known(from[i]);
}

/* For `count` lanes of columns, whose seeds stay in registers. */
HELPER void block_back(int rows, int columns, int count, const real *x, const real *matrix, const real *seed,
                       real *by_x, real *by_matrix)
{
    lanes seeds[BLOCK], row;
    UNROLLED for (int j = 0; j < count; j++) memcpy(&row, seed + j * LANES, sizeof row), seeds[j] = row;
    for (int i = 0; by_x && i < rows; i++) {
        lanes sums[2] = {0};
        real each[LANES], sum = 0;
        UNROLLED for (int j = 0; j < count; j++)
            memcpy(&row, matrix + i * columns + j * LANES, sizeof row), sums[j % 2] += row * seeds[j];
        row = sums[0] + sums[1], memcpy(each, &row, sizeof row);
        UNROLLED for (int k = 0; k < LANES; k++) sum += each[k];
        by_x[i] += sum;
    }
    for (int i = 0; by_matrix && i < rows; i++) {
        const real factor = x[i];
        UNROLLED for (int j = 0; j < count; j++) {
            real *place = by_matrix + i * columns + j * LANES;
            memcpy(&row, place, sizeof row), row += factor * seeds[j], memcpy(place, &row, sizeof row);
        }
    }
}

HELPER void product_back(int rows, int columns, const real **in, const real *seed, real **by)
{
    const int blocks = columns / (BLOCK * LANES) * (BLOCK * LANES), rest = (columns - blocks) / LANES;
    for (int j = 0; j < blocks; j += BLOCK * LANES)
        block_back(rows, columns, BLOCK, in[0], in[1] + j, seed + j, by[0], by[1] ? by[1] + j : NULL);
    if (rest) block_back(rows, columns, rest, in[0], in[1] + blocks, seed + blocks, by[0], by[1] ? by[1] + blocks : NULL);
    for (int j = columns / LANES * LANES; j < columns; j++) {
        for (int i = 0; by[0] && i < rows; i++) by[0][i] += in[1][i * columns + j] * seed[j];
        for (int i = 0; by[1] && i < rows; i++) by[1][i * columns + j] += in[0][i] * seed[j];
    }
}
