/* ---- A load's period, as in _gauge/_period.py ---- */

enum { FEWEST_COMPARED = 16, MOST_COMPARED = 64 };

static void sample_current(Gauge *g, float step, float current)
{
    float left = least(step / c.sample_time, N_SAMPLES);
    while (g->filled + left >= 1) {
        g->sample -= current * (1 - g->filled);
        left -= 1 - g->filled;
        for (int k = N_SAMPLES - 1; k > 0; k--)
            g->samples[k] = g->samples[k - 1];
        g->samples[0] = (g->sample + (g->n_samples ? g->samples[1] : g->sample)) / 2;
        g->n_samples += g->n_samples < N_SAMPLES;
        g->sample = g->filled = 0;
    }
    g->sample -= current * left;
    g->filled += left;
}

static float mean_current(const Gauge *g, float start, float length)
{
    float mean = 0;
    for (int k = (int)start; (float)k < start + length && k < N_SAMPLES; k++)
        mean += g->samples[k] * (least((float)k + 1, start + length) - most((float)k, start)) / length;
    return mean;
}

static float find_period(const Gauge *g, float longest, float *mean)
{
    const int n = g->n_samples;
    float best = c.period_mismatch, period = 0, total = 0, before = 0, here = 0;
    for (int lag = 1; lag <= n - FEWEST_COMPARED && (float)lag <= longest / c.sample_time; lag++) {
        const int n_compared = n - lag < MOST_COMPARED ? n - lag : MOST_COMPARED;
        float after = 0;
        for (int k = 0; k < n_compared; k++)
            after += square(g->samples[k] - g->samples[k + lag]);
        after = after / (float)n_compared + square(c.steady_spread * c.usual_load);
        total += after;
        if (before > here && here <= after) {
            const float shift = (before - after) / (2 * (before - 2 * here + after));
            const float bottom = most(here - (before - after) * shift / 4, 0);
            if (bottom * (float)lag / total < best) {
                best = bottom * (float)lag / total / 4;
                period = (float)(lag - 1) + shift;
            }
        }
        before = here;
        here = after;
    }
    *mean = mean_current(g, 0, period);
    return *mean > 0 ? period * c.sample_time : 0;
}

static float periodic_power_share(const Gauge *g, float seconds, float current, float level)
{
    const float period = seconds / c.sample_time;
    const float n_between = most(floorf((float)g->n_samples / period) - 1, 0);
    const float more = 1 - mean_current(g, n_between * period, period) / current;
    const float drawn = seconds * current / (3600 * g->then.capacity);
    float values[N_TERMS];
    read_tables(&g->then, g->then.soc + (n_between + 0.5f) * drawn, values);
    const float before = values[OCV];
    read_tables(&g->then, g->then.soc + 0.5f * drawn, values);
    const float lower = (before - values[OCV]) / level;
    const float unexplained = more - least(most(more, 0), lower);
    const float prior = (square(c.period_std) + square(unexplained)) / c.power_prior;
    return clip((more * lower + prior * c.power_share) / (square(lower) + prior), 0, 1);
}
