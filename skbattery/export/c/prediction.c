/* ---- The prediction step, as in _filter/_prediction.py ---- */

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
