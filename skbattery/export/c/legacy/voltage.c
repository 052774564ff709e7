/* ---- The voltage that a state should show, as in _filter/_voltage.py ---- */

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
