/* A network as a function of the input alone. The inner loops run over a layer's width, so that
 * a compiler turns them into vector instructions, or keeps their sums in a scalar FPU's registers. */

/* Left to itself, gcc vectorises a matrix product along the wrong axis. */
#if defined(__GNUC__) && defined(__AVX__) && WIDTH % (32 / REAL_BYTES) == 0
typedef double lanes __attribute__((vector_size(32)));
#elif defined(__GNUC__) && (defined(__SSE2__) || defined(__aarch64__))
typedef double lanes __attribute__((vector_size(16)));
#else
#define SCALAR
#endif
#if defined(__clang__) || (defined(__GNUC__) && __GNUC__ >= 8)
#define UNROLLED _Pragma("GCC unroll 28")
#else
#define UNROLLED
#endif

/* The window's share of the first layer and of the shortcut, computed once in a step. */
typedef struct {
    const model *m;
    work *w;
    const network *net;
    const double *window, *estimate;
    double first[WIDTH], direct[N_OUT];
} curve;

/* The bias plus x times the weights. `out` must not be x. */
HELPER void combine(int n, const double *x, const double (*weights)[WIDTH], const double *bias, double *out)
{
#ifdef SCALAR
    for (int done = 0; done < WIDTH; done += BLOCK) {
        double sum[BLOCK];
        UNROLLED for (int j = 0; j < BLOCK; j++) sum[j] = bias[done + j];
        for (int i = 0; i < n; i++) {
            const double factor = x[i], *row = weights[i] + done;
            UNROLLED for (int j = 0; j < BLOCK; j++) sum[j] += factor * row[j];
        }
        UNROLLED for (int j = 0; j < BLOCK; j++) out[done + j] = sum[j];
    }
#else
    enum { LANES = sizeof(lanes) / sizeof(double) };
    lanes sum[WIDTH / LANES], row;
    for (int j = 0; j < WIDTH / LANES; j++) memcpy(sum + j, bias + j * LANES, sizeof row);
    for (int i = 0; i < n; i++)
        for (int j = 0; j < WIDTH / LANES; j++) {
            memcpy(&row, weights[i] + j * LANES, sizeof row);
            sum[j] += x[i] * row;
        }
    for (int j = 0; j < WIDTH / LANES; j++) memcpy(out + j * LANES, sum + j, sizeof row);
#endif
}

static void fix_window(curve *c, const model *m, work *w, const network *net, const double *window,
                       const double *estimate)
{
    double z[N_WINDOW + 2 * N_CIRCLE];
    c->m = m, c->w = w, c->net = net, c->window = window, c->estimate = estimate;
    memcpy(c->direct, net->offset, sizeof c->direct);
    for (int i = 0; i < N_WINDOW; i++) z[i] = scaled_entry(m, m->window_scaling, window, i);
    for (int i = 0; i < N_CIRCLE; i++) {
        double angle = 3.141592653589793 * z[(int)m->periodic[i]];
        z[N_WINDOW + i] = sin(angle), z[N_WINDOW + N_CIRCLE + i] = cos(angle);
    }
    combine(N_WINDOW + 2 * N_CIRCLE, z, net->from_window, net->bias[0], c->first);
    for (int i = 0; i < N_WINDOW + 2 * N_CIRCLE; i++)
        for (int j = 0; j < N_OUT; j++) c->direct[j] += z[i] * net->direct_window[j][i];
}

#if SINGLE
/* To 1e-6: a Pade form for x / 2, and one doubling. */
HELPER double quick_tanh(double x)
{
    double s = x * x, p, q;
    if (s > 64) return x > 0 ? 1 : -1;
    p = x * ((s + 240) * s + 7920) * 42, q = ((s + 840) * s + 75600) * s + 665280;
    return 2 * p * q / (p * p + q * q);
}
#else
/* To 1e-13, with one division and no branch: a Pade form for x / 8, then three doublings. */
HELPER double quick_tanh(double x)
{
    double y = clip(x, -19, 19) / 8, s = y * y;
    double p = y * (10395 + s * (1260 + s * 21)), q = 10395 + s * (4725 + s * (210 + s));
    double p2 = 2 * p * q, q2 = p * p + q * q;
    double p4 = 2 * p2 * q2, q4 = p2 * p2 + q2 * q2;
    return 2 * p4 * q4 / (p4 * p4 + q4 * q4);
}
#endif

HELPER void activate(int kind, double *a)
{
    if (kind == TANH)
        for (int j = 0; j < WIDTH; j++) a[j] = quick_tanh(a[j]);
    else if (kind == RELU)
        for (int j = 0; j < WIDTH; j++) a[j] = larger(a[j], 0);
    else
        for (int j = 0; j < WIDTH; j++) a[j] = larger(a[j], 0) + log1p(exp(-fabs(a[j])));
}

/* Through the layer after `layer`, in place. */
HELPER void pass_on(const network *net, int layer, const double *bias, double *a)
{
    double before[WIDTH];
    memcpy(before, a, sizeof before);
    combine(WIDTH, before, net->hidden[layer - 1], bias, a);
}

HELPER double output(const network *net, int row, const double *z, const double *a)
{
    double sum[4] = {0};
    UNROLLED for (int j = 0; j < WIDTH; j += 4)
        for (int k = 0; k < 4; k++) sum[k] += net->last[row][j + k] * a[j + k];
    for (int i = 0; i < N_VARYING; i++) sum[0] += net->direct_varying[row][i] * z[i];
    return (sum[0] + sum[1]) + (sum[2] + sum[3]);
}

#if DIRECT || N_BRANCHES
/* The first `count` outputs of a network that reads only the window. */
static void outputs(const curve *c, int count, double *out)
{
    static const double none[N_VARYING] = {0};
    const network *net = c->net;
    int depth = (int)net->depth;
    double a[WIDTH];
    memcpy(a, c->first, sizeof a);
    for (int layer = 1; layer <= DEPTH && layer <= depth; layer++) {
        activate((int)net->activation, a);
        if (layer < DEPTH && layer < depth) pass_on(net, layer, net->bias[layer], a);
    }
    for (int i = 0; i < count; i++) out[i] = c->direct[i] + output(net, i, none, a);
}
#else

/* Multiply by the activation's slope, given its output. */
HELPER void chain(int kind, const double *out, double *a)
{
    if (kind == TANH)
        for (int j = 0; j < WIDTH; j++) a[j] *= 1 - out[j] * out[j];
    else
        for (int j = 0; j < WIDTH; j++) a[j] *= kind == RELU ? out[j] > 0 : -expm1(-out[j]);
}

/* The features that depend on u in z[0], and their derivatives by each input in `slopes` more rows. */
HELPER void varying(const curve *c, const double *u, int slopes, double z[][N_VARYING])
{
    for (int i = 0; i < N_U; i++) {
        z[0][i] = u[i];
        for (int k = 0; k < slopes; k++) z[1 + k][i] = i == k;
    }
#if N_FORECAST
    const model *m = c->m;
    double raw[N_U], *both = c->w->forecast;
    for (int i = 0; i < N_U; i++) raw[i] = m->input_scaling[0][i] + m->input_scaling[1][i] * u[i];
    plant_forecast(raw, c->window, c->estimate, both);
    for (int i = 0; i < N_FORECAST * (1 + N_U); i++) both[i] = isnan(both[i]) ? 0 : both[i];
    for (int i = 0; i < N_FORECAST; i++) {
        double radius = m->forecast_scaling[1][i];
        z[0][N_U + i] = scaled(both[i], m->forecast_scaling[0][i], radius);
        for (int k = 0; k < slopes; k++) {
            double slope = both[N_FORECAST + i * N_U + k] * (m->input_scaling[1][k] / radius);
            z[1 + k][N_U + i] = clip(slope, -LIMIT, LIMIT);
        }
    }
#else
    (void)c;
#endif
}

/* The output at one input. Its gain [output][input] is left in the work space. */
static void evaluate(const curve *c, const double *u, double *h)
{
    static const double none[WIDTH] = {0};
    const network *net = c->net;
    int kind = (int)net->activation, depth = (int)net->depth;
    double (*z)[N_VARYING] = c->w->features, (*a)[WIDTH] = c->w->layers;
    varying(c, u, N_U, z);
    for (int r = 0; r <= N_U; r++) combine(N_VARYING, z[r], net->from_varying, r ? none : c->first, a[r]);
    for (int layer = 1; layer <= DEPTH && layer <= depth; layer++) {
        activate(kind, a[0]);
        for (int r = 1; r <= N_U; r++) chain(kind, a[0], a[r]);
        for (int r = 0; r <= N_U && layer < DEPTH && layer < depth; r++)
            pass_on(net, layer, r ? none : net->bias[layer], a[r]);
    }
    for (int i = 0; i < N_U; i++) {
        h[i] = c->direct[i] + output(net, i, z[0], a[0]);
        for (int k = 0; k < N_U; k++) c->w->gain[i][k] = output(net, i, z[1 + k], a[1 + k]);
    }
}

#if N_POINTS || HAS_COST
/* The outputs at `count` inputs, both with N_U numbers for each. BATCH are tried together. */
static void scan(const curve *c, int count, const double *u, double *h)
{
    const network *net = c->net;
    int kind = (int)net->activation, depth = (int)net->depth;
    double (*z)[N_VARYING] = c->w->features, (*a)[WIDTH] = c->w->layers;
    for (int done = 0; done < count; done += BATCH) {
        int n = count - done < BATCH ? count - done : BATCH;
        for (int r = 0; r < n; r++) {
            varying(c, u + (done + r) * N_U, 0, z + r);
            combine(N_VARYING, z[r], net->from_varying, c->first, a[r]);
        }
        for (int layer = 1; layer <= DEPTH && layer <= depth; layer++) {
            for (int r = 0; r < n; r++) activate(kind, a[r]);
            for (int r = 0; r < n && layer < DEPTH && layer < depth; r++)
                pass_on(net, layer, net->bias[layer], a[r]);
        }
        for (int r = 0; r < n; r++)
            for (int i = 0; i < N_U; i++) h[(done + r) * N_U + i] = c->direct[i] + output(net, i, z[r], a[r]);
    }
}
#endif
#endif
