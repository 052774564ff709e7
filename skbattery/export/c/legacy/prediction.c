/* ---- The prediction step, as in _filter/_prediction.py ---- */

INLINE void discretize_scalar(Workspace *work, int i, float step, float time_constant)
{
    const float loss = time_constant < INFINITY ? loss_in(step / time_constant) : 0;
    work->loss[i] = loss;
    work->coupling[i] = 0;
    work->process_noise[i] = square(processes[i].spread) * loss * (2 - loss)
                             + square(processes[i].drift) * step;
}

static void discretize(Workspace *work, float step, float age)
{
    UNROLLED for (int i = 0; i < FIRST_LAG; i++) {
        const float usual = processes[i].time_constant;
        const float learned_time = least(usual, age + c.learned_first_time);
        discretize_scalar(work, i, step, i == LEARNED_ERROR ? learned_time : usual);
    }
    for (int branch = 0; branch < N_BRANCHES; branch++) {
        const int i = FIRST_LAG + branch;
        work->loss[i] = loss_in(step / time_constants[branch]);
        work->coupling[i] = -work->loss[i];
        work->process_noise[i] = square(c.branch_noise) * work->loss[i];
    }
    work->coupling[HYSTERESIS_LAG] = 0;
}

INLINE float joint_loss(float a, float b) { return fused(1 - a, b, a); }

/* Every line adds a change, and none scales by a decay, so that a short step counts. */
static void predict(Filter *f, Workspace *work, float step, float current,
                    float current_variance)
{
    float *loss = work->loss, *coupling = work->coupling, *mixed = work->PH;
    const float flowing = current - x(f, OFFSET);
    const float counted = flowing - c.overlap * (current - f->history.last_believed);
    const float stored = (counted > 0 ? c.efficiency * counted : counted) - c.self_discharge;
    coupling[SOC] = -step * expf(x(f, FADE)) / (3600 * c.capacity);
    const float soc_change = -coupling[SOC] * stored, moved = fabsf(soc_change);
    loss[HYSTERESIS_LAG] = loss_in(-coupling[SOC] * fabsf(flowing) / c.hysteresis_span);
    work->process_noise[HYSTERESIS_LAG] = square(c.hysteresis_noise) * loss[HYSTERESIS_LAG];
    loss[CURVE_ERROR] = moved / (c.curve_span + moved);
    work->process_noise[CURVE_ERROR] =
        square(processes[CURVE_ERROR].spread) * loss[CURVE_ERROR] * (2 - loss[CURVE_ERROR]);

    UNROLLED for (int i = 0; i < FIRST_LAG; i++) {
        work->process_noise[i] += square(processes[i].wear) * moved;
        add(&f->x[i], i == SOC ? soc_change : -loss[i] * x(f, i));
    }
    for (int i = FIRST_LAG; i < HYSTERESIS_LAG; i++)
        add(&f->x[i], loss[i] * (flowing - x(f, i)));
    add(&f->x[HYSTERESIS_LAG], loss[HYSTERESIS_LAG] * (sign(flowing) - x(f, HYSTERESIS_LAG)));

    const float half = (P(f, OFFSET, OFFSET) + current_variance) / 2;
    copy_row(f, OFFSET, mixed);
    UNROLLED for (int i = 0; i < SIZE; i++)
        mixed[i] = (1 - loss[i]) * mixed[i] + half * coupling[i];
    Sum *entry = f->P;
    for (int i = 0; i < SIZE; i++) {
        const float own_loss = loss[i], own_coupling = coupling[i], own_mixed = mixed[i];
        Sum *diagonal = entry;
        int j = i;
        for (; i > SOC && j < FIRST_LAG; j++, entry++) /* these have no coupling */
            settle(entry, fused(-joint_loss(own_loss, loss[j]), entry->high, entry->low));
        for (; j < SIZE; j++, entry++) {
            float owed = fused(own_mixed, coupling[j], entry->low);
            owed = fused(own_coupling, mixed[j], owed);
            settle(entry, fused(-joint_loss(own_loss, loss[j]), entry->high, owed));
        }
        add(diagonal, work->process_noise[i]);
    }

    float *with_fade = work->PH;
    copy_row(f, FADE, with_fade);
    with_fade[FADE] -= work->process_noise[FADE]; /* Python adds that last */
    with_fade[SOC] = 2 * with_fade[SOC] + soc_change * with_fade[FADE];
    for (int i = 0; i < SIZE; i++) /* the SOC's row comes first */
        add(&f->P[i], soc_change * with_fade[i]);
}
