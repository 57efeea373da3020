/* The extended Kalman filter, and the model that it shares with the safety filter. */

#define N_SLOPES (N_STATE + N_U)
#define SPREAD(s, kind) ((s)->spreads[kind])
enum { VARIANCE, EVERY, LATE, PERIOD, SCALE, LEAST_ERROR }; /* the columns of `sensors` */

HELPER double dot(int n, const double *a, const double *b)
{
    double sum = 0;
    for (int i = 0; i < n; i++) sum += a[i] * b[i];
    return sum;
}

HELPER double quadratic(const double *matrix, const double *c)
{
    double sum = 0;
    for (int i = 0; i < N_STATE; i++)
        if (c[i] != 0) sum += c[i] * dot(N_STATE, matrix + i * N_STATE, c);
    return sum;
}

/* A derivative with no value, as of a root at zero, counts as zero. */
HELPER double slope(double value) { return isfinite(value) ? value : 0; }

/* z one interval later, and its derivative by z and then by the input. */
static void linearise(const model *m, work *w, double *z, const double *raw, double a[N_STATE][N_SLOPES])
{
    double (*table)[1 + N_SLOPES] = w->table, (*before)[N_SLOPES] = w->before;
#if HAS_SHIFT
    memset(a, 0, sizeof w->before);
    plant_sloped_shift(z, (double *)table);
    for (int i = 0; i < N_STATE; i++) {
        const double *row = (double *)table + i * (1 + N_STATE);
        z[i] = row[0];
        for (int j = 0; j < N_STATE; j++) a[i][j] = slope(row[1 + j]);
    }
#endif
    for (int step = 0; step < m->model_substeps + HAS_FINISH; step++) {
        if (step < m->model_substeps) plant_sloped_advance(z, raw, (double *)table);
#if HAS_FINISH
        else plant_sloped_finish(z, raw, (double *)table);
#endif
        if (step || HAS_SHIFT) memcpy(before, a, sizeof w->before);
        for (int i = 0; i < N_STATE; i++) {
            double row[N_SLOPES];
            int chained = step || HAS_SHIFT;
            z[i] = table[i][0];
            for (int j = 0; j < N_SLOPES; j++) row[j] = chained && j < N_STATE ? 0 : slope(table[i][1 + j]);
            for (int k = 0; k < N_STATE && chained; k++) {
                double factor = table[i][1 + k];
                if (factor == 0 || !isfinite(factor)) continue;
                for (int j = 0; j < N_SLOPES; j++) row[j] += factor * before[k][j];
            }
            memcpy(a[i], row, sizeof row);
        }
    }
    for (int i = 0; i < N_STATE; i++)
        if (m->kept[i] == 0) z[i] = m->rest[i], memset(a[i], 0, sizeof a[i]);
}

static void restart(const model *m, memory *s)
{
    double start[N_STATE];
    memcpy(start, m->start, sizeof start);
#if HAS_RESUME
    const double flags[2] = {s->started, s->known};
    plant_resume(s->estimate, s->last_input, flags, start);
#endif
    memcpy(s->estimate, start, sizeof start);
    memset(s->spreads, 0, sizeof s->spreads);
    memcpy(SPREAD(s, GAIN), m->start_spread, sizeof m->start_spread);
    memcpy(s->errors, m->start_errors, sizeof s->errors);
    for (int i = 0; i < N_SENSORS; i++) s->mean_error[i] = s->reading[i] = s->waited[i] = 0;
    s->mismatch = m->least, s->alarm = ALARM_STEPS * s->started, s->steps = 0;
}

static void add_mismatch(const model *m, memory *s, double level)
{
    for (int kind = GAIN; kind < OLD && kind < N_SPREADS; kind++)
        for (int i = 0; i < N_STATE; i++)
            for (int j = 0; j < N_STATE; j++) SPREAD(s, kind)[i][j] += level * m->mismatch[i][j];
}

#if N_RECENT
/* Room for the newest jump of an entry: the oldest joins the ellipsoid, of least trace. */
static void add_jump(const model *m, memory *s, int entry)
{
    double *oldest = s->errors[N_ERRORS - N_RECENT], size = 0, length = 0;
    for (int i = 0; i < N_STATE; i++) {
        size += SPREAD(s, OLD)[i][i] / (m->sizes[i] * m->sizes[i]);
        length += oldest[i] * oldest[i] / (m->sizes[i] * m->sizes[i]);
    }
    size = sqrt(larger(size, 0)), length = sqrt(length);
    for (int i = 0; i < N_STATE && length > EXACT; i++)
        for (int j = 0; j < N_STATE; j++) {
            SPREAD(s, OLD)[i][j] *= size > EXACT ? 1 + length / size : 0;
            SPREAD(s, OLD)[i][j] += (1 + size / length) * oldest[i] * oldest[j];
        }
    memmove(s->errors + (N_ERRORS - N_RECENT), s->errors + (N_ERRORS - N_RECENT + 1),
            (N_RECENT - 1) * sizeof s->errors[0]);
    for (int i = 0; i < N_STATE; i++) s->errors[N_ERRORS - 1][i] = i == entry ? m->reach[i] : 0;
}
#endif

/* Move on by the last input, and say whether the model has a value there. */
static int predict_estimate(const model *m, memory *s, work *w)
{
    double (*a)[N_SLOPES] = w->slopes, (*half)[N_STATE] = w->square, bent[N_STATE] = {0}, v[N_STATE];
    int sound = 1;
    for (int i = 0; i < N_STATE; i++) v[i] = smaller(SPREAD(s, GAIN)[i][i], m->sizes[i] * m->sizes[i]);
    for (int i = 0; i < N_CURVED; i++) bent[i] = quadratic((const double *)m->curvature[i], v);
    linearise(m, w, s->estimate, s->last_input, a);
    for (int kind = 0; kind < N_SPREADS; kind++) {
        for (int i = 0; i < N_STATE; i++)
            for (int j = 0; j < N_STATE; j++) half[i][j] = dot(N_STATE, a[i], SPREAD(s, kind)[j]);
        for (int i = 0; i < N_STATE; i++)
            for (int j = 0; j <= i; j++)
                SPREAD(s, kind)[i][j] = SPREAD(s, kind)[j][i] = dot(N_STATE, half[i], a[j]);
    }
    for (int k = 0; k < N_ERRORS; k++) {
        memcpy(v, s->errors[k], sizeof v);
        for (int i = 0; i < N_STATE; i++) s->errors[k][i] = dot(N_STATE, a[i], v);
    }
    s->mismatch = larger(m->least, DECAY * s->mismatch);
    add_mismatch(m, s, s->mismatch);
    for (int i = 0; i < N_STATE; i++) {
        double most = LIMIT * m->sizes[i];
        /* Rounding moves the estimate, and must not leave a covariance indefinite. */
        double rounding = SINGLE ? ROUNDOFF * (SPREAD(s, GAIN)[i][i] + ROUNDOFF * s->estimate[i] * s->estimate[i]) : 0;
        SPREAD(s, GAIN)[i][i] += m->drift[i] + bent[i] + m->jumps[i] + rounding;
        if (N_SPREADS > NOISE) SPREAD(s, NOISE)[i][i] += m->drift[i] + bent[i];
        sound &= fabs(s->estimate[i] - m->start[i]) < most && fabs(SPREAD(s, GAIN)[i][i]) < most * most;
        if (m->reach[i] == 0) continue;
        /* Whatever it was, an entry that can jump is now anywhere in its range. */
        for (int kind = NOISE; kind < N_SPREADS; kind++)
            for (int j = 0; j < N_STATE; j++) SPREAD(s, kind)[i][j] = SPREAD(s, kind)[j][i] = 0;
        for (int k = 0; k < N_ERRORS; k++) s->errors[k][i] = k ? 0 : m->rest[i] - s->estimate[i];
    }
#if N_RECENT
    for (int i = 0; i < N_STATE; i++)
        if (m->reach[i] != 0) add_jump(m, s, i);
#endif
    return sound;
}

/* With one sensor's reading. Gives the multiple of the mismatch noise that it calls for. */
static double correct(const model *m, memory *s, work *w, int row, double y)
{
    const double *sensor = m->sensors[row];
    double (*table)[1 + N_STATE] = w->sensed, *c = table[row] + 1, *mean = s->mean_error + row;
    double move[N_STATE] = {0}, gain[N_STATE] = {0}, along[N_STATE], miss = 0, variance = 1, level;
    for (int pass = 0; pass < m->linearisations; pass++) {
        double most = LIMIT * LIMIT * sensor[LEAST_ERROR];
        for (int i = 0; i < N_STATE; i++) along[i] = s->estimate[i] + move[i];
        plant_sloped_sense(along, (double *)table);
        for (int i = 0; i < N_STATE; i++) c[i] = slope(c[i]);
        miss = clip(y - table[row][0], -most, most);
        if (sensor[PERIOD] > 0) miss -= sensor[PERIOD] * rint(miss / sensor[PERIOD]);
        miss += dot(N_STATE, c, move);
        for (int i = 0; i < N_STATE; i++) along[i] = dot(N_STATE, SPREAD(s, GAIN)[i], c);
        variance = dot(N_STATE, c, along) + sensor[VARIANCE] + EXACT * quadratic((const double *)w->square, c);
        if (!(variance > 0 && isfinite(miss * variance))) return 0;
        for (int i = 0; i < N_STATE; i++) gain[i] = along[i] / variance, move[i] = gain[i] * miss;
    }
    for (int i = 0; i < N_STATE; i++) s->estimate[i] += move[i];
    for (int k = 0; k < N_ERRORS; k++) {
        double seen = dot(N_STATE, s->errors[k], c);
        for (int i = 0; i < N_STATE; i++) s->errors[k][i] -= seen * gain[i];
    }
    for (int kind = 0; kind < N_SPREADS; kind++) {
        double own;
        for (int i = 0; i < N_STATE; i++) along[i] = dot(N_STATE, SPREAD(s, kind)[i], c);
        own = kind == GAIN ? variance : dot(N_STATE, c, along) + sensor[VARIANCE] * (kind == NOISE);
        for (int i = 0; i < N_STATE; i++) along[i] = own / 2 * gain[i] - along[i];
        for (int i = 0; i < N_STATE; i++)
            for (int j = 0; j <= i; j++)
                SPREAD(s, kind)[j][i] = SPREAD(s, kind)[i][j] += gain[i] * along[j] + along[i] * gain[j];
    }
    *mean += FORGETTING * (miss / sqrt(variance) - *mean);
    level = fabs(*mean) > m->threshold && sensor[SCALE] > 0 ? miss * miss / sensor[SCALE] : 0;
    *mean = clip(*mean, -m->threshold, m->threshold);
    return level;
}

/* The work space keeps the covariance from before the first of them. */
static double correct_with_all(const model *m, memory *s, work *w, const double *y, const int *fresh)
{
    double level = 0;
    memcpy(w->square, SPREAD(s, GAIN), sizeof w->square);
    for (int row = 0; row < N_SENSORS; row++)
        if (fresh[row]) level = larger(level, correct(m, s, w, row, y[row]));
    return level;
}

/* What `correct` changes, from one of the memory and the work space to the other. */
#define COPY_ESTIMATE(to, from) \
    (memcpy((to)->estimate, (from)->estimate, sizeof w->estimate), memcpy((to)->spreads, (from)->spreads, sizeof w->spreads), \
     memcpy((to)->errors, (from)->errors, sizeof w->errors), memcpy((to)->mean_error, (from)->mean_error, sizeof w->mean_error))

/* An entry that is moved back takes those along that are correlated with it. */
static void keep_within_limits(const model *m, memory *s)
{
    double *z = s->estimate, unlimited[N_STATE];
    memcpy(unlimited, z, sizeof unlimited);
    for (int i = 0; i < N_STATE; i++) {
        const double *row = SPREAD(s, GAIN)[i];
        double back = clip(z[i], m->limits[0][i], m->limits[1][i]) - z[i];
        for (int j = 0; j < N_STATE && back != 0 && row[i] > 0; j++) z[j] += row[j] / row[i] * back;
    }
    for (int i = 0; i < N_STATE; i++) {
        z[i] = clip(z[i], m->limits[0][i], m->limits[1][i]);
        s->errors[0][i] += unlimited[i] - z[i];
    }
}

/* One step of the filter. Says whether a reading that is due is lost. */
static int update_estimate(const model *m, memory *s, work *w, const double *y, const int *lost)
{
    int fresh[N_SENSORS], missed = 0;
    double level;
    s->alarm = larger(0, s->alarm - 1);
    if (s->started == 0 || !predict_estimate(m, s, w)) restart(m, s);
    for (int i = 0; i < N_SENSORS; i++) {
        int arrived = s->steps > m->sensors[i][LATE], present = !(lost && lost[i]);
        int due = (++s->waited[i] >= m->sensors[i][EVERY] && arrived) || s->steps == 0;
        /* A slow sensor may repeat its last reading until it has a new one. */
        fresh[i] = present && (due || (arrived && y[i] != s->reading[i]));
        missed |= due && !present;
    }
    COPY_ESTIMATE(w, s);
    if ((level = correct_with_all(m, s, w, y, fresh)) > s->mismatch) {
        COPY_ESTIMATE(s, w);
        add_mismatch(m, s, level - s->mismatch);
        s->mismatch = level;
        for (int i = 0; i < N_SENSORS; i++) {
            double error = m->sensors[i][LEAST_ERROR];
            if (level * m->sensors[i][SCALE] > error * error) s->alarm = ALARM_STEPS;
        }
        correct_with_all(m, s, w, y, fresh);
    }
    /* The first reading stands for the initial state, so the next has a whole delay to come. */
    for (int i = 0; i < N_SENSORS; i++)
        if (fresh[i]) s->reading[i] = y[i], s->waited[i] = s->steps > 0 ? 0 : -m->sensors[i][LATE];
    keep_within_limits(m, s);
    s->steps = smaller(s->steps + 1, LIMIT);
    return missed;
}
