/* ---- The interval and the other states, as in _filter/_fitted.py ---- */

static float quantile(const float *quantiles, int n_levels, float confidence)
{
    const Knots at = locate(confidence, 0, 1, n_levels);
    return quantiles[at.below] + at.weight * (quantiles[at.above] - quantiles[at.below]);
}

#define QUANTILE(table, confidence) quantile(table, sizeof table / sizeof *table, confidence)

/* Return half the interval's width, as a fraction. */
static float reach(const Filter *f, float confidence)
{
    const float widening = most(f->history.surprise / c.usual_surprise, 1);
    const float soc_std = sqrtf(P(f, SOC, SOC) * widening);
    const float own = QUANTILE(error_quantiles, confidence) * soc_std;
    return sqrtf(square(own) + square(QUANTILE(label_quantiles, confidence)));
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
        estimate->resistance = estimate->current_offset = NAN;
        return;
    }
    const float shape_error = c.aged_capacity_std * f->history.ageing;
    estimate->soc = state->run.soc;
    estimate->soc_std =
        reach(f, estimator.std_confidence) / estimator.std_sigmas * inputs.soc_scale;
    estimate->capacity = c.capacity * expf(-x(f, FADE));
    estimate->capacity_std = estimate->capacity * sqrtf(P(f, FADE, FADE) + square(shape_error));
    estimate->resistance = 1 + growth(f) + c.slow_share * x(f, SLOW_GROWTH);
    estimate->current_offset = x(f, OFFSET);
}

void NAME_interval(const NAME_state *state, float confidence, float *lower, float *upper)
{
    const Filter *f = &state->run.memory.filter;
    *lower = *upper = NAN;
    if (is_known(state) && confidence > 0 && confidence < 1) {
        const float half = reach(f, confidence);
        *lower = clip(x(f, SOC) - half, bounds.empty, bounds.full) * inputs.soc_scale;
        *upper = clip(x(f, SOC) + half, bounds.empty, bounds.full) * inputs.soc_scale;
    }
}
