/* ---- HybridSOC's learned estimate, as in ensemble/_features.py and _learned.py ---- */

enum {
    VOLTAGE,
    CURRENT,
    TEMPERATURE,
    FIRST_MEAN,
    N_MEANS = NAME_N_MEANS,
    FIRST_CURRENT = FIRST_MEAN + N_MEANS,
    FIRST_FULLNESS = FIRST_CURRENT + N_MEANS,
    N_FEATURES = FIRST_FULLNESS + N_MEANS / 2
};

/* Write a reading's features, and say whether it has any. */
static int compute_features(NAME_means *means, const Reading *reading, float *features)
{
    if (!isnan(reading->step)) /* a run starts with its means at zero */
        means->since_voltage += reading->step;
    if (isnan(reading->voltage))
        return 0;
    float step = means->since_voltage;
    means->since_voltage = 0;
    if (advance_clock(step, &means->usual_step) || means->weights[0].high == 0) {
        for (int k = 0; k < N_MEANS; k++) {
            set(&means->weights[k], 0);
            set(&means->voltage_sums[k], 0);
            set(&means->current_sums[k], 0);
        }
        step = learned.period;
    }
    features[VOLTAGE] = reading->voltage;
    features[CURRENT] = reading->current;
    features[TEMPERATURE] = reading->temperature;
    for (int k = 0; k < N_MEANS; k++) {
        Sum *weight = &means->weights[k];
        Sum *voltage = &means->voltage_sums[k], *current = &means->current_sums[k];
        const float gain = loss_in(step / mean_time_constants[k]);
        add(weight, gain * (1 - weight->high));
        add(voltage, gain * (reading->voltage - voltage->high));
        add(current, gain * (reading->current - current->high));
        features[FIRST_MEAN + k] = voltage->high / weight->high;
        features[FIRST_CURRENT + k] = current->high / weight->high;
    }
    for (int k = 0; k < N_MEANS / 2; k++)
        features[FIRST_FULLNESS + k] = means->weights[2 * k + 1].high;
    return 1;
}

/* Clip and scale the features, and return by how many scales they were out of range. */
static float standardize(const float *features, float *scaled)
{
    float excess = 0;
    for (int k = 0; k < N_FEATURES; k++) {
        const float inside = clip(features[k], feature_low[k], feature_high[k]);
        scaled[k] = (inside - feature_mean[k]) / feature_scale[k];
        if (inside != features[k]) {
            const float unit = k == TEMPERATURE ? learned.least_temperature_scale : 0;
            excess = most(excess, fabsf(features[k] - inside) / most(feature_scale[k], unit));
        }
    }
    return excess;
}

/* How far the scaled features lie, together, from those of training. */
static float distance(const float *scaled)
{
    const float *weight = whitening;
    float total = 0;
    for (int row = 0; row < N_FEATURES; row++) {
        float whitened = 0;
        for (int k = 0; k <= row; k++)
            whitened = fused(*weight++, scaled[k], whitened);
        total += square(whitened);
    }
    return sqrtf(total);
}

static void describe(Reading *reading, float estimate, const float *fullness, float excess)
{
    if (!isfinite(estimate + excess))
        return;
    const Knots heat = locate_temperature(std_tables, reading->temperature);
    const Knots charge = locate_soc(std_tables, estimate);
    float spread = interpolate(std_tables, heat, charge, 0) + 1e-6f;
    for (int k = 0; k < N_MEANS / 2; k++)
        spread += interpolate(std_tables, heat, charge, 1 + k) * (1 - fullness[k]);
    reading->learned_soc = estimate;
    reading->learned_std = spread * (1 + learned.distrust * excess);
    reading->learned_slope = interpolate(slope_tables, heat, charge, 0);
}

/* Out of line, so that the network's stack is given back before the filter's is taken. */
OUT_OF_LINE void fill(NAME_means *means, Reading *reading)
{
    float features[N_FEATURES], scaled[N_FEATURES];
    if (compute_features(means, reading, features)) {
        float excess = standardize(features, scaled);
        excess = most(excess, distance(scaled) - learned.usual_distance);
        describe(reading, regress(scaled), features + FIRST_FULLNESS, excess);
    }
}

static float take_reading(Memory *memory, Reading *reading)
{
    drop_impossible_voltage(reading);
    fill(&memory->means, reading);
    return run_filter(&memory->filter, reading);
}
