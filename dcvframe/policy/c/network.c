/* A network as a function of the input alone. The inner loops run over a layer's width, so that
 * a compiler turns them into vector instructions. */

#define BATCH 8 /* inputs that are tried together */

/* Left to itself, gcc vectorises a matrix product along the wrong axis. */
#if defined(__GNUC__) && defined(__AVX__)
typedef double lanes __attribute__((vector_size(32)));
#elif defined(__GNUC__)
typedef double lanes __attribute__((vector_size(16)));
#else
typedef double lanes;
#endif
#define LANES ((int)(sizeof(lanes) / sizeof(double)))

/* The window's share of the first layer and of the shortcut, computed once in a step. */
typedef struct {
    const model *m;
    const network *net;
    const double *window, *estimate;
    double first[WIDTH], direct[N_OUT];
} curve;

static void fix_window(curve *c, const model *m, const network *net, const double *window,
                       const double *estimate)
{
    double z[N_WINDOW + 2 * N_CIRCLE];
    c->m = m, c->net = net, c->window = window, c->estimate = estimate;
    memcpy(c->first, net->bias[0], sizeof c->first);
    memcpy(c->direct, net->offset, sizeof c->direct);
    for (int i = 0; i < N_WINDOW; i++) z[i] = scaled_entry(m, m->window_scaling, window, i);
    for (int i = 0; i < N_CIRCLE; i++) {
        double angle = 3.141592653589793 * z[(int)m->periodic[i]];
        z[N_WINDOW + i] = sin(angle), z[N_WINDOW + N_CIRCLE + i] = cos(angle);
    }
    for (int i = 0; i < N_WINDOW + 2 * N_CIRCLE; i++) {
        for (int j = 0; j < WIDTH; j++) c->first[j] += z[i] * net->from_window[i][j];
        for (int j = 0; j < N_OUT; j++) c->direct[j] += z[i] * net->direct_window[j][i];
    }
}

/* To 1e-13, with one division and no branch: a Pade form for x / 8, then three doublings. */
static inline double quick_tanh(double x)
{
    double y = clip(x, -19, 19) / 8, s = y * y;
    double p = y * (10395 + s * (1260 + s * 21)), q = 10395 + s * (4725 + s * (210 + s));
    double p2 = 2 * p * q, q2 = p * p + q * q;
    double p4 = 2 * p2 * q2, q4 = p2 * p2 + q2 * q2;
    return 2 * p4 * q4 / (p4 * p4 + q4 * q4);
}

static inline void activate(int kind, double *a)
{
    if (kind == TANH)
        for (int j = 0; j < WIDTH; j++) a[j] = quick_tanh(a[j]);
    else if (kind == RELU)
        for (int j = 0; j < WIDTH; j++) a[j] = larger(a[j], 0);
    else
        for (int j = 0; j < WIDTH; j++) a[j] = larger(a[j], 0) + log1p(exp(-fabs(a[j])));
}

/* Multiply by the activation's slope, given its output. */
static inline void chain(int kind, const double *restrict out, double *restrict a)
{
    if (kind == TANH)
        for (int j = 0; j < WIDTH; j++) a[j] *= 1 - out[j] * out[j];
    else
        for (int j = 0; j < WIDTH; j++) a[j] *= kind == RELU ? out[j] > 0 : -expm1(-out[j]);
}

static inline void combine(int n, const double *x, const double (*weights)[WIDTH],
                           const double *bias, double *out)
{
    lanes sum[WIDTH / LANES], row;
    for (int j = 0; j < WIDTH / LANES; j++) memcpy(sum + j, bias + j * LANES, sizeof row);
    for (int i = 0; i < n; i++)
        for (int j = 0; j < WIDTH / LANES; j++) {
            memcpy(&row, weights[i] + j * LANES, sizeof row);
            sum[j] += x[i] * row;
        }
    for (int j = 0; j < WIDTH / LANES; j++) memcpy(out + j * LANES, sum + j, sizeof row);
}

static inline double output(const network *net, int row, const double *z, const double *a)
{
    double sum[4] = {0};
    for (int j = 0; j < WIDTH; j += 4)
        for (int k = 0; k < 4; k++) sum[k] += net->last[row][j + k] * a[j + k];
    for (int i = 0; i < N_VARYING; i++) sum[0] += net->direct_varying[row][i] * z[i];
    return (sum[0] + sum[1]) + (sum[2] + sum[3]);
}

/* The features that depend on u in z[0], and their derivatives by each input in the other rows. */
static inline void varying(const curve *c, const double *u, double z[1 + N_U][N_VARYING])
{
    for (int i = 0; i < N_U; i++) {
        z[0][i] = u[i];
        for (int k = 0; k < N_U; k++) z[1 + k][i] = i == k;
    }
#if N_FORECAST
    const model *m = c->m;
    double raw[N_U], both[N_FORECAST * (1 + N_U)];
    for (int i = 0; i < N_U; i++) raw[i] = m->input_scaling[0][i] + m->input_scaling[1][i] * u[i];
    plant_forecast(raw, c->window, c->estimate, both);
    for (int i = 0; i < N_FORECAST * (1 + N_U); i++) both[i] = isnan(both[i]) ? 0 : both[i];
    for (int i = 0; i < N_FORECAST; i++) {
        double radius = m->forecast_scaling[1][i];
        z[0][N_U + i] = scaled(both[i], m->forecast_scaling[0][i], radius);
        for (int k = 0; k < N_U; k++) {
            double slope = both[N_FORECAST + i * N_U + k] * (m->input_scaling[1][k] / radius);
            z[1 + k][N_U + i] = clip(slope, -LIMIT, LIMIT);
        }
    }
#else
    (void)c;
#endif
}

/* The output at one input, and its gain [output][input]. */
static inline void evaluate(const curve *c, const double *u, double *h, double gain[N_U][N_U])
{
    static const double none[WIDTH] = {0};
    const network *net = c->net;
    int kind = (int)net->activation, depth = (int)net->depth;
    double z[1 + N_U][N_VARYING], a[1 + N_U][WIDTH];
    varying(c, u, z);
    for (int r = 0; r <= N_U; r++)
        combine(N_VARYING, z[r], net->from_varying, r ? none : c->first, a[r]);
    for (int layer = 1; layer <= DEPTH && layer <= depth; layer++) {
        activate(kind, a[0]);
        for (int r = 1; r <= N_U; r++) chain(kind, a[0], a[r]);
        for (int r = 0; r <= N_U && layer < DEPTH && layer < depth; r++)
            combine(WIDTH, a[r], net->hidden[layer - 1], r ? none : net->bias[layer], a[r]);
    }
    for (int i = 0; i < N_U; i++) {
        h[i] = c->direct[i] + output(net, i, z[0], a[0]);
        for (int k = 0; k < N_U; k++) gain[i][k] = output(net, i, z[1 + k], a[1 + k]);
    }
}

#if N_POINTS
/* The outputs at `count` inputs, both with N_U numbers for each. */
static void scan(const curve *c, int count, const double *u, double *h)
{
    const network *net = c->net;
    int kind = (int)net->activation, depth = (int)net->depth;
    for (int done = 0; done < count; done += BATCH) {
        int n = count - done < BATCH ? count - done : BATCH;
        double z[BATCH][1 + N_U][N_VARYING], a[BATCH][WIDTH];
        for (int r = 0; r < n; r++) {
            varying(c, u + (done + r) * N_U, z[r]);
            combine(N_VARYING, z[r][0], net->from_varying, c->first, a[r]);
        }
        for (int layer = 1; layer <= DEPTH && layer <= depth; layer++) {
            for (int r = 0; r < n; r++) activate(kind, a[r]);
            for (int r = 0; r < n && layer < DEPTH && layer < depth; r++)
                combine(WIDTH, a[r], net->hidden[layer - 1], net->bias[layer], a[r]);
        }
        for (int r = 0; r < n; r++)
            for (int i = 0; i < N_U; i++)
                h[(done + r) * N_U + i] = c->direct[i] + output(net, i, z[r][0], a[r]);
    }
}
#endif
