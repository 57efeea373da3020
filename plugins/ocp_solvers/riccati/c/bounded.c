/* The step of one interval's inputs within their bounds, by projected Newton iterations. */

#define MOST_INPUTS 32

typedef struct {
    int count, index[MOST_INPUTS];
    double factor[MOST_INPUTS][MOST_INPUTS]; /* Cholesky's, of the Hessian among those */
} free_inputs;

static int factorise_free(free_inputs *f, const double *hessian, int stride)
{
    FOR(i, f->count) FOR(j, i + 1) {
        double rest = hessian[f->index[i] * stride + f->index[j]] - dot(j, f->factor[i], f->factor[j]);
        if (i == j && !(rest > 0)) return 0;
        f->factor[i][j] = i == j ? sqrt(rest) : rest / f->factor[j][j];
    }
    return 1;
}

/* In place, for the first `width` columns of the free inputs' rows of b. */
static void solve_free(const free_inputs *f, int width, int stride, double *b)
{
    FOR(i, f->count) {
        double *row = b + f->index[i] * stride;
        FOR(j, i) add(width, -f->factor[i][j], b + f->index[j] * stride, row);
        FOR(c, width) row[c] /= f->factor[i][i];
    }
    for (int i = f->count - 1; i >= 0; i--) {
        double *row = b + f->index[i] * stride;
        for (int j = i + 1; j < f->count; j++) add(width, -f->factor[j][i], b + f->index[j] * stride, row);
        FOR(c, width) row[c] /= f->factor[i][i];
    }
}

static double model_value(int n, const double *hessian, int stride, const double *gradient, const double *step)
{
    double value = 0;
    FOR(i, n) value += step[i] * (gradient[i] + dot(n, hessian + i * stride, step) / 2);
    return value;
}

/* Says whether the Hessian is positive definite among the inputs that are free on the way. */
static int bounded_step(int n, const double *hessian, int stride, const double *gradient,
                        const double *low, const double *high, double *step, free_inputs *f)
{
    double value = 0, move[MOST_INPUTS], tried[MOST_INPUTS];
    int at_minimum = 0;
    ZERO(step, n), f->count = -1;
    FOR(pass, 4 * n + 4) {
        int count = 0, same = 1;
        double share = 1, next = 0;
        FOR(i, n) {
            move[i] = -gradient[i] - dot(n, hessian + i * stride, step);
            if ((step[i] <= low[i] && move[i] < 0) || (step[i] >= high[i] && move[i] > 0)) move[i] = 0;
            else same &= count < f->count && f->index[count] == i, f->index[count++] = i;
        }
        same &= count == f->count, f->count = count;
        if (same && at_minimum) break;
        if (!same && !factorise_free(f, hessian, stride)) return 0;
        solve_free(f, 1, 1, move);
        for (; share > 1e-9; share /= 2) {
            at_minimum = share == 1;
            FOR(i, n) {
                tried[i] = fmin(fmax(step[i] + share * move[i], low[i]), high[i]);
                at_minimum &= tried[i] == step[i] + move[i];
            }
            if ((next = model_value(n, hessian, stride, gradient, tried)) < value) break;
        }
        if (!(next < value)) break;
        COPY(step, tried, n), value = next;
    }
    return 1;
}
