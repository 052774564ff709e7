/* ---- The old filter's steps, as in _filter/_legacy/_steps.py ---- */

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

enum { AT_REST, PER_RECENT_LOAD, PER_LOAD };

typedef struct {
    Knots heat;
    float flowing, transfer, transfer_slope;
} Conditions;

static void find_conditions(const Filter *f, const Reading *reading, Conditions *now)
{
    now->flowing = reading->current - x(f, OFFSET);
    const float ratio = now->flowing / c.exchange_current, root = sqrtf(1 + ratio * ratio);
    now->transfer = c.exchange_current * sign(ratio) * logf(fabsf(ratio) + root);
    now->transfer_slope = 1 / root;
    now->heat = locate_temperature(tables, reading->temperature);
}

static float growth(const Filter *f) { return x(f, GROWTH) + c.growth_per_fade * x(f, FADE); }

static float circuit_voltage(const Filter *f, float *H, const Conditions *now, float soc)
{
    const Knots heat = now->heat, charge = locate_soc(tables, soc), no_heat = {0, 0, 0};
    const float scale =
        most(1 + growth(f) + c.resistance_std * x(f, RESISTANCE_ERROR), c.least_resistance);
    const float ohmic = interpolate(tables, heat, charge, OHMIC);
    const float kinetic = interpolate(tables, heat, charge, CHARGE_TRANSFER);
    float drop = ohmic * now->flowing + kinetic * now->transfer, slow_drop = 0;
    for (int branch = 0; branch < N_BRANCHES; branch++) {
        const float resistance = interpolate(tables, heat, charge, FIRST_BRANCH + branch);
        const float slow = time_constants[branch] > c.slow_time ? resistance : 0;
        drop += resistance * x(f, FIRST_LAG + branch);
        slow_drop += slow * x(f, FIRST_LAG + branch);
        H[FIRST_LAG + branch] = scale * resistance + x(f, SLOW_GROWTH) * slow;
    }
    H[OFFSET] = -scale * (ohmic + kinetic * now->transfer_slope);
    H[RESISTANCE_ERROR] = c.resistance_std * drop;
    H[GROWTH] = drop;
    H[SLOW_GROWTH] = slow_drop;
    H[FADE] = c.growth_per_fade * drop;
    H[DRIFT] = interpolate(drift, no_heat, locate_soc(drift, soc), OCV);
    H[BEND] = 27.0f / 4 * soc * soc * (1 - soc);
    H[HYSTERESIS_LAG] = interpolate(tables, heat, charge, HYSTERESIS);

    const float aged = H[DRIFT] * (x(f, FADE) + x(f, DRIFT)) + H[BEND] * x(f, BEND);
    const float polarization = scale * drop + x(f, SLOW_GROWTH) * slow_drop;
    const float hysteresis = H[HYSTERESIS_LAG] * x(f, HYSTERESIS_LAG);
    return interpolate(tables, heat, charge, OCV) + (aged + polarization + hysteresis);
}

/* Return the voltage at an SOC; write its white variance R, and H but for the SOC. */
static float expect_voltage(const Filter *f, float *H, const Conditions *now, float soc,
                            float step, float *R)
{
    const History *history = &f->history;
    const float voltage = circuit_voltage(f, H, now, soc);
    const Knots charge = locate_soc(noise, soc);
    const float unsure = c.overload_error * history->overload + c.aged_error * history->ageing;
    float typical = interpolate(noise, now->heat, charge, AT_REST)
                    + interpolate(noise, now->heat, charge, PER_RECENT_LOAD) * history->load
                    + interpolate(noise, now->heat, charge, PER_LOAD) * fabsf(now->flowing)
                    + unsure * fabsf(H[GROWTH]);
    if (history->surprise > c.least_surprise)
        typical *= expf(c.surprise_power * logf(history->surprise / c.least_surprise));
    const int is_discharging = now->flowing < -c.idle_current;
    const float rebound = is_discharging ? 0 : c.rebound * most(1 - soc / c.rebound_span, 0);
    H[SOC] = H[LEARNED_ERROR] = 0;
    H[VOLTAGE_ERROR] = c.error_scale * typical + c.white_floor;
    H[CURVE_ERROR] = c.curve_std + (c.aged_curve_std + rebound) * history->ageing;
    *R = square(c.white_scale * typical) / least(step, c.white_seconds) + square(c.white_floor);
    return voltage + (H[VOLTAGE_ERROR] * x(f, VOLTAGE_ERROR) + H[CURVE_ERROR] * x(f, CURVE_ERROR));
}

static float linearize(const Filter *f, float *H, const Conditions *now, float step, float *R)
{
    const float reach = most(c.secant_sigmas * sqrtf(P(f, SOC, SOC)), c.least_secant);
    const float centre = clip(x(f, SOC), bounds.empty, bounds.full);
    const float low = most(centre - reach, bounds.empty);
    const float high = least(centre + reach, bounds.full);
    float rise = circuit_voltage(f, H, now, high);
    rise -= circuit_voltage(f, H, now, low);
    const float ocv_rise = interpolate(tables, now->heat, locate_soc(tables, high), OCV)
                           - interpolate(tables, now->heat, locate_soc(tables, low), OCV);
    const float expected = expect_voltage(f, H, now, centre, step, R);
    H[SOC] = most(rise, c.least_slope * ocv_rise) / (high - low);
    return expected + H[SOC] * (x(f, SOC) - centre);
}

static void note_overload(Filter *f, float current, float temperature, float step)
{
    History *history = &f->history;
    const float degrees = most(bounds.coldest - temperature, temperature - bounds.hottest);
    const float by_current = most(current / c.highest_current, current / c.lowest_current);
    const float by_others = most(history->load / c.highest_load, degrees / c.temperature_margin);
    const float remembered =
        history->overload - history->overload * step / (c.overload_time + step);
    history->overload = most(remembered, least(most(by_current, by_others) - 1, 1));
}

static int points_off_the_tables(const Filter *f, float innovation)
{
    return innovation < 0 ? x(f, SOC) < c.lowest_soc : x(f, SOC) > c.highest_soc;
}

static void note_surprise(Filter *f, float sigmas, float step)
{
    History *history = &f->history;
    const float limit = square(c.outlier) * most(history->surprise, 1);
    const float gain = least(step, c.white_seconds) / (c.surprise_time + c.white_seconds);
    history->surprise += gain * (least(square(sigmas), limit) - history->surprise);
}

static void heed_pull(Filter *f, float step)
{
    History *history = &f->history;
    const float sigmas = fabsf(history->pull) / sqrtf(history->pull_variance + 1e-12f);
    const float excess = square(least(sigmas, c.most_pull)) - 1;
    if (excess > 0)
        add(P_at(f, OFFSET, OFFSET), square(c.pull_drift) * excess * step);
    const float loss = step / (c.pull_time + step);
    history->pull -= loss * history->pull;
    history->pull_variance -= loss * (2 - loss) * history->pull_variance;
}

static void note_ageing(Filter *f, Workspace *work)
{
    History *history = &f->history;
    const float shown = most(fabsf(x(f, FADE)), c.fade_per_growth * fabsf(growth(f)));
    const float ageing = history->ageing = most(shown - c.least_ageing, 0);
    if (ageing <= history->most_ageing)
        return;
    const float added = (ageing - history->most_ageing) * (ageing + history->most_ageing);
    history->most_ageing = ageing;
    float *slopes = work->PH;
    for (int i = 0; i < SIZE; i++)
        slopes[i] = P(f, i, FADE) / P(f, FADE, FADE);
    add_outer(f, slopes, square(c.aged_fade_spread) * added);
    add(P_at(f, GROWTH, GROWTH), square(c.aged_growth_spread) * added);
    add(P_at(f, SLOW_GROWTH, SLOW_GROWTH), square(c.aged_growth_spread) * added);
    add(P_at(f, DRIFT, DRIFT), square(c.aged_drift_spread) * added);
}
