/* ---- The voltage as a measurement, as in _filter/_voltage.py ---- */

enum { SEARCH_POINTS = 201 };
#define LEAST_SECANT 0.01f
#define OVERLOAD_DEGREES 30.0f
#define OUTLIER 3.0f

INLINE float mean(const Filter *f, Sum sum) { return sum.high / f->window.weight.high; }

static float resistance(const Filter *f, int slot)
{
    return 1 + f->x[slot][GROWTH] + c.growth_per_fade * f->x[slot][FADE];
}

OUT_OF_LINE float overload(float load, float temperature)
{
    const float degrees = most(most(bounds.coldest - temperature, temperature - bounds.hottest), 0);
    return least(most(load / c.highest_load - 1, 0) + degrees / OVERLOAD_DEGREES, 1);
}

INLINE float bend(float soc) { return c.level * 27 / 4 * square(soc) * (1 - soc); }

OUT_OF_LINE float circuit(const Filter *f, int slot, int row, float celsius, float soc)
{
    const Knots heat = locate_temperature(tables, celsius), charge = locate_soc(tables, soc);
    float drop = 0;
    for (int k = OHMIC; k < HYSTERESIS; k++)
        drop += interpolate(tables, heat, charge, k) * term(f, row, k);
    const float side = interpolate(tables, heat, charge, HYSTERESIS) * term(f, row, HYSTERESIS);
    const float loaded = (resistance(f, slot) * drop + side) / term(f, row, OCV);
    return interpolate(tables, heat, charge, OCV) + (bend(soc) * f->x[slot][BEND] + loaded);
}

static float voltage_now(const Filter *f, float soc, float temperature)
{
    return circuit(f, MERGED, NOW, temperature, soc);
}

OUT_OF_LINE float mean_voltage(const Filter *f, int slot, float soc)
{
    return circuit(f, slot, NOW_SUM, mean(f, f->window.temperature), soc);
}

OUT_OF_LINE float secant(const Filter *f, int slot, float low, float high)
{
    low = most(low, bounds.empty);
    high = least(high, bounds.full);
    const float rise = mean_voltage(f, slot, high) - mean_voltage(f, slot, low);
    return most(rise, 0) / most(high - low, LEAST_SECANT);
}

static float typical_error(const Filter *f, float soc)
{
    const Window *window = &f->window;
    const Knots heat = locate_temperature(noise, mean(f, window->temperature));
    const Knots at = locate_soc(noise, soc);
    const Sum drivers[] = {
        window->weight, window->load, window->current_size, f->terms[NOW_SUM][CHARGING],
    };
    float measured = 0;
    for (int k = AT_REST; k <= PER_CHARGING; k++)
        measured += interpolate(noise, heat, at, k) * mean(f, drivers[k]);
    const float beyond = most(most(c.lowest_soc - soc, soc - c.highest_soc), 0);
    const float held = mean(f, window->held);
    const float unseen = c.least_error + c.extrapolation * beyond + c.charger_error * held;
    return measured / c.voltage_trust + unseen * c.level;
}

/* Return the innovation, and write H and R. */
OUT_OF_LINE float compare(const Filter *f, int slot, float soc, float half_width, float *H, float *R)
{
    const float *x = f->x[slot];
    const float celsius = mean(f, f->window.temperature), load = mean(f, f->window.load);
    const Knots heat = locate_temperature(tables, celsius), charge = locate_soc(tables, soc);
    float drop = 0, ohms = 0, unsettled = 0;
    for (int k = OHMIC; k < N_TERMS; k++) {
        const float value = interpolate(tables, heat, charge, k);
        unsettled += value * mean(f, f->terms[STD_SUM][k]);
        drop += k < HYSTERESIS ? value * mean(f, f->terms[NOW_SUM][k]) : 0;
        ohms += k < CHARGING ? value : 0;
    }
    const float untried = c.load_std + c.overload_std * overload(load, celsius);
    const float typical = typical_error(f, soc) + untried * ohms * load;

    H[SOC] = secant(f, slot, soc - half_width, soc + half_width);
    H[OFFSET] = -resistance(f, slot) * ohms * c.capacity;
    H[FADE] = c.growth_per_fade * drop;
    H[GROWTH] = drop;
    H[BEND] = bend(soc);
    H[VOLTAGE_ERROR] = c.lasting_share * typical;
    H[DROP_ERROR] = (c.drop_std + untried) * drop;
    H[START_ERROR] = unsettled;
    H[LEARNED_ERROR] = 0;
    float innovation = mean(f, f->window.voltage) - mean_voltage(f, slot, soc);
    innovation -= H[OFFSET] * (x[OFFSET] - f->x[MERGED][OFFSET]);
    for (int state = VOLTAGE_ERROR; state < N_STATES; state++)
        innovation -= H[state] * x[state];
    *R = square(typical) + square(c.shift_std * H[SOC]);
    return innovation;
}

OUT_OF_LINE float mean_soc(const Filter *f, int slot, float counted)
{
    const float *x = f->x[slot], charge = mean(f, f->window.past_charge) - counted;
    return clip(x[SOC] + (1 + x[FADE]) * charge, bounds.empty, bounds.full);
}

static float measure_voltage(Filter *f, int slot, float share, float freedom)
{
    float H[N_STATES], R;
    const float soc = mean_soc(f, slot, f->window.charge.high);
    const float half_width = most(std_of(f, slot, SOC), LEAST_SECANT);
    const float innovation = compare(f, slot, soc, half_width, H, &R);
    if (square(innovation) > square(OUTLIER) * (R + square(H[SOC] * half_width))) {
        const float beyond = soc + sign(innovation) * c.far_sigmas * half_width;
        H[SOC] = most(H[SOC], secant(f, slot, least(soc, beyond), most(soc, beyond)));
    }
    return correct(f, slot, H, innovation, R / share, freedom);
}

static void note_misfit(Filter *f)
{
    const Window *window = &f->window;
    float H[N_STATES], R, *misfit = &f->history.misfit;
    float error = compare(f, MERGED, mean_soc(f, MERGED, 0), LEAST_SECANT, H, &R);
    for (int state = BEND; state < START_ERROR; state++)
        error += H[state] * f->x[MERGED][state];
    const float squared = least(square(error) / R, square(OUTLIER) * most(*misfit, 1));
    const float passed =
        window->throughput.high + window->seconds.high * c.window_charge / c.window_seconds;
    *misfit += (squared - *misfit) * passed / (passed + c.drop_span);
}

static float search(Filter *f)
{
    const float spacing = (bounds.full - bounds.empty) / (SEARCH_POINTS - 1);
    const float prior = f->weights[LOST];
    float H[N_STATES], R, best = -INFINITY;
    f->weights[LOST] = 0;
    for (int point = 0; point < SEARCH_POINTS; point++) {
        const float soc = bounds.empty + (float)point * spacing;
        copy(f, TRIAL, MERGED);
        forget(f, TRIAL, SOC, soc, spacing);
        const float innovation = compare(f, TRIAL, soc, LEAST_SECANT, H, &R);
        const float evidence = correct(f, TRIAL, H, innovation, R, NORMAL);
        f->weights[LOST] *= expf(least(best - evidence, 0));
        best = most(best, evidence);
        blend(f, LOST, TRIAL, expf(evidence - best));
    }
    const float total = f->weights[LOST];
    f->weights[LOST] = prior;
    return best + logf(total / SEARCH_POINTS);
}
