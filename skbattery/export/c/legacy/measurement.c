/* ---- The measurement steps, as in _filter/_measurement.py ---- */

/* Write P H', and return H P H'. */
static float project(const Filter *f, const float *H, float *PH)
{
    const Sum *entry = f->P;
    float variance = 0;
    for (int i = 0; i < SIZE; i++)
        PH[i] = 0;
    for (int i = 0; i < SIZE; i++) {
        const float slope = H[i];
        float total = PH[i] + entry++->high * slope;
        for (int j = i + 1; j < SIZE; j++) {
            const float covariance = entry++->high;
            total = fused(covariance, H[j], total);
            PH[j] = fused(covariance, slope, PH[j]);
        }
        PH[i] = total;
        variance += total * slope;
    }
    return most(variance, 0);
}

static void correct(Filter *f, Workspace *work, float innovation, float R)
{
    const float *PH = work->PH;
    const float S = most(project(f, work->H, work->PH) + R, square(innovation / c.outlier));
    const float precision = 1 / S;
    f->history.pull += PH[SOC] * precision * innovation;
    f->history.pull_variance += square(PH[SOC]) * precision;
    for (int i = 0; i < SIZE; i++)
        add(&f->x[i], PH[i] * precision * innovation);
    add_outer(f, PH, -precision);
}

static void measure_learned(Filter *f, Workspace *work, const Reading *reading, float step)
{
    const History *history = &f->history;
    float spread = c.learned_scale * reading->learned_std + c.aged_learned_std * history->ageing
                   + c.overload_learned_std * history->overload;
    const float apart = reading->learned_soc - x(f, SOC) - reading->learned_slope * x(f, OFFSET);
    if (history->age < c.probation_seconds) {
        const float variance = square(apart / c.early_disagreement) - square(spread);
        if (variance > P(f, SOC, SOC))
            set(P_at(f, SOC, SOC), variance);
    } else {
        const float sigmas = fabsf(apart) / sqrtf(P(f, SOC, SOC) + square(spread));
        spread *= most(1, sigmas / c.late_disagreement);
    }
    for (int i = 0; i < SIZE; i++)
        work->H[i] = 0;
    work->H[SOC] = 1;
    work->H[OFFSET] = reading->learned_slope;
    work->H[LEARNED_ERROR] = spread;
    const float seconds = history->age != 0 ? least(step, c.white_seconds) : c.white_seconds;
    const float R = square(c.learned_white * spread) / seconds;
    correct(f, work, apart - spread * x(f, LEARNED_ERROR), R);
}

static void measure_rest(Filter *f, Workspace *work, float current, float step)
{
    History *history = &f->history;
    const int falls = history->age == 0 || fabsf(history->last_current) > 3 * c.rest_current;
    const int begins = falls && fabsf(current) < c.rest_current;
    const int lasts = history->quiet > 0 && fabsf(current) < 3 * c.rest_current;
    history->quiet = begins || lasts ? history->quiet + step : 0;
    if (history->quiet > c.rest_seconds) {
        for (int i = 0; i < SIZE; i++)
            work->H[i] = 0;
        work->H[OFFSET] = 1;
        const float R = square(c.rest_current) * c.white_seconds / least(step, c.white_seconds);
        correct(f, work, current - x(f, OFFSET), R);
    }
}

static void constrain(Filter *f)
{
    const float over = (x(f, SOC) - bounds.full) + f->x[SOC].low;
    const float under = (x(f, SOC) - bounds.empty) + f->x[SOC].low;
    if (over > 0 || under < 0) {
        const float excess = over > 0 ? over : under;
        for (int i = 0; i < SIZE; i++)
            add(&f->x[i], -P(f, i, SOC) / P(f, SOC, SOC) * excess);
        set(&f->x[SOC], over > 0 ? bounds.full : bounds.empty);
    }
}
