/* ---- The end of a window, as in _filter/_update.py ---- */

#define NEGLIGIBLE 1e-12f

OUT_OF_LINE void decay(Filter *f, int slot, int state, float rate)
{
    const float kept = 1 / (1 + rate);
    f->x[slot][state] *= kept;
    for (int i = 0; i < N_STATES; i++) {
        f->P[slot][state][i] *= kept;
        f->P[slot][i][state] *= kept;
    }
    f->P[slot][state][state] += 1 - square(kept);
}

static void predict(Filter *f, int slot)
{
    const Window *window = &f->window;
    float *x = f->x[slot], (*P)[N_STATES] = f->P[slot];
    const float gain = 1 + x[FADE], seconds = window->seconds.high;
    const float passed = window->throughput.high, exposure = window->exposure.high;
    const float charge = window->charge.high - (x[OFFSET] - f->x[MERGED][OFFSET]) * exposure;
    const float per_offset = -gain * exposure;
    x[SOC] += gain * charge;
    for (int i = 0; i < N_STATES; i++)
        P[SOC][i] += per_offset * P[OFFSET][i] + charge * P[FADE][i];
    for (int i = 0; i < N_STATES; i++)
        P[i][SOC] += per_offset * P[i][OFFSET] + charge * P[i][FADE];

    const float aged = most(resistance(f, MERGED) - 1, 0);
    P[SOC][SOC] += square(c.count_wear) * passed + window->variance.high;
    P[FADE][FADE] += square(c.fade_wear) * passed;
    P[GROWTH][GROWTH] += square(c.growth_wear) * passed;
    P[BEND][BEND] += square(c.bend_wear * aged * c.rise / c.level) * passed;
    decay(f, slot, VOLTAGE_ERROR, passed / c.error_span + seconds / c.error_time);
    decay(f, slot, DROP_ERROR, passed / c.drop_span + seconds / c.error_time);
    decay(f, slot, LEARNED_ERROR, seconds / least(c.learned_time, f->history.age.high));
}

static float measure_learned(Filter *f, int slot, const Reading *reading, float share)
{
    const float *x = f->x[slot], beyond = overload(recent_load(f), reading->temperature);
    float std = c.learned_scale * reading->learned_std + c.learned_overload * beyond;
    std += most(fabsf(f->x[MERGED][FADE]) - c.learned_fade, 0);
    std += c.learned_growth * most(f->x[MERGED][GROWTH], 0);
    const float H[N_STATES] = {1, reading->learned_slope * c.capacity, 0, 0, 0, 0, 0, 0, std};
    const float expected = x[SOC] + H[OFFSET] * x[OFFSET] + std * x[LEARNED_ERROR];
    return correct(f, slot, H, reading->learned_soc - expected, square(std) / share, c.tail_freedom);
}

static float measure(Filter *f, int slot, const Reading *reading, int is_first)
{
    const Window *window = &f->window;
    const float seconds = window->seconds.high, freedom = is_first ? NORMAL : c.tail_freedom;
    float share = 1;
    if (!is_first) {
        share = window->throughput.high / c.error_span;
        share += seconds / least(c.window_seconds, f->history.age.high);
        share = least(share, 1) * least(window->weight.high / seconds, 1);
    }
    float evidence = is_first && slot == LOST ? search(f) : measure_voltage(f, slot, share, freedom);
    if (!isnan(reading->learned_soc))
        evidence += measure_learned(f, slot, reading, share);
    return is_first ? evidence : c.evidence_share * evidence;
}

INLINE float full_std(float soc) { return c.known_std + fabsf(c.full_soc - soc) / 2; }

static float measure_full(Filter *f, int slot)
{
    static const float H[N_STATES] = {1, 0, 0, 0, 0, 0, 0, 0, 0};
    const float *x = f->x[slot], R = square(full_std(c.arrival_soc));
    float evidence = 0;
    if (f->history.is_full == 0)
        evidence = correct(f, slot, H, c.arrival_soc - x[SOC], R, NORMAL);
    const float soc = clip(x[SOC], c.arrival_soc, c.full_soc);
    forget(f, slot, SOC, soc, full_std(soc));
    return evidence;
}

OUT_OF_LINE void update(Filter *f, const Reading *reading, int full)
{
    History *history = &f->history;
    float *chances = f->weights, best = -INFINITY;
    const int has_voltage = f->window.weight.high > 0;
    const int is_first = history->is_lost != 0 && has_voltage;
    for (int slot = 0; slot < N_HYPOTHESES; slot++)
        if (chances[slot] > 0)
            predict(f, slot);
    if (f->window.lost_share > 0)
        lose_track(f, f->window.lost_share, reading->current);
    if (is_first)
        merge(f);
    else if (has_voltage)
        note_misfit(f);

    for (int slot = 0; slot < N_HYPOTHESES; slot++) {
        float evidence = -INFINITY;
        if (chances[slot] > NEGLIGIBLE) {
            evidence = logf(chances[slot]);
            if (has_voltage)
                evidence += measure(f, slot, reading, is_first);
            if (full)
                evidence += measure_full(f, slot);
            constrain(f, slot);
        }
        chances[slot] = evidence;
        best = most(best, evidence);
    }
    for (int slot = 0; slot < N_HYPOTHESES; slot++)
        chances[slot] = expf(chances[slot] - best);
    merge(f);
    mix(f, f->window.seconds.high, is_first && history->is_new != 0);
    if (is_first)
        weigh_rest(f, reading->current);

    history->is_full = (float)full;
    if (is_first || full)
        history->is_lost = history->is_new = 0;
    clear_window(f);
}
