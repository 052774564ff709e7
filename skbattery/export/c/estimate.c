/* ---- The interval and the other states, as in _filter/_fitted.py ---- */

static float quantile(const float *quantiles, int n_levels, float confidence)
{
    const Knots at = locate(confidence, 0, 1, n_levels);
    return quantiles[at.below] + at.weight * (quantiles[at.above] - quantiles[at.below]);
}

#define QUANTILE(table, confidence) quantile(table, sizeof table / sizeof *table, confidence)

static float widening(const Filter *f) { return sqrtf(most(f->history.misfit, 1)); }

/* Return half the interval's width, as a fraction. */
static float half_width(const Filter *f, float confidence)
{
    const float variance = widening(f) * square(std_of(f, MERGED, SOC));
    const float soc_std = sqrtf(variance + f->window.variance.high);
    const float own = QUANTILE(error_quantiles, confidence) * soc_std;
    const float unexplained = most(1 / (1 + f->x[MERGED][FADE]) - capacity_errors.largest_gain, 0);
    const float depth_variance = square(capacity_errors.depth_std) + square(unexplained);
    const float drawn = QUANTILE(normal_quantiles, confidence) * (1 - soc_now(f));
    const float shared = square(QUANTILE(label_quantiles, confidence));
    return sqrtf(square(own) + shared + depth_variance * square(drawn));
}

static int is_known(const NAME_state *state)
{
    return state->stamp == STAMP && state->run.has_started != 0;
}

void NAME_states(const NAME_state *state, NAME_estimate *estimate)
{
    const Filter *f = &state->run.memory.filter;
    if (!is_known(state)) {
        estimate->soc = estimate->soc_std = estimate->capacity = estimate->capacity_std = NAN;
        estimate->resistance = estimate->current_offset = estimate->innovation = NAN;
        estimate->events = 0;
        return;
    }
    const float gain = 1 + f->x[MERGED][FADE];
    estimate->soc = state->run.soc;
    estimate->soc_std =
        half_width(f, estimator.std_confidence) / estimator.std_sigmas * inputs.soc_scale;
    const float own = c.capacity / gain;
    const float variance = widening(f) * square(own * std_of(f, MERGED, FADE) / gain)
                           + square(capacity_errors.lasting_std * own)
                           + square(capacity_errors.change_std * (own - c.capacity));
    estimate->capacity = capacity_errors.share * own;
    estimate->capacity_std = capacity_errors.share * sqrtf(variance);
    estimate->resistance = resistance(f, MERGED);
    estimate->current_offset = f->x[MERGED][OFFSET] * c.capacity;
    estimate->innovation = f->history.innovation;
    estimate->events = (unsigned)f->history.events;
    for (int slot = NEW_OFFSET; slot < LOST; slot++)
        estimate->events += f->weights[slot] > 0.5f ? (unsigned)OVERLOAD << slot : 0;
}

void NAME_interval(const NAME_state *state, float confidence, float *lower, float *upper)
{
    const Filter *f = &state->run.memory.filter;
    *lower = *upper = NAN;
    if (is_known(state) && confidence > 0 && confidence < 1) {
        const float half = half_width(f, confidence);
        *lower = clip(soc_now(f) - half, bounds.empty, bounds.full) * inputs.soc_scale;
        *upper = clip(soc_now(f) + half, bounds.empty, bounds.full) * inputs.soc_scale;
    }
}
