/* ---- The recent load, as in _gauge/_load.py ---- */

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

#define TICKS 1073741824ul
#define YOUNG_BLOCK 0.3679f
#define FOREVER 1e30f /* a compensated sum cannot hold INFINITY */

static void empty_open_block(Gauge *g)
{
    Block *block = &g->blocks[OPEN];
    block->seconds = block->charge = block->square = block->energy = 0;
}

static void forget_load(Gauge *g)
{
    g->n_blocks = g->n_samples = 0;
    g->ticks = 0;
    g->sample = g->filled = 0;
    empty_open_block(g);
}

static int note_way(Gauge *g, float step, float current)
{
    const int was_charging = g->is_charging, was_idle = g->idle.high > c.longest_pause;
    if (current < -c.rest_rate * c.capacity) {
        if (g->charged > c.new_duty)
            forget_load(g);
        set(&g->idle, 0);
        g->charged = 0;
        g->is_charging = 0;
        return was_charging || was_idle;
    }
    add(&g->idle, step);
    g->charged += most(current, 0) * step / (3600 * c.capacity);
    g->is_charging = current > c.rest_rate * c.capacity && g->idle.high > c.braking_time;
    return g->is_charging > was_charging;
}

static int is_whole(Gauge *g, float step, float current)
{
    const float coulombs = 3600 * c.capacity * c.block_charge;
    const float slowest = c.usual_load * c.block_charge / c.block_rate;
    const float share = most(fabsf(current), slowest) * step / coulombs;
    g->ticks += (unsigned long)(least(share, 1) * (float)TICKS);
    const int whole = g->ticks >= TICKS;
    g->ticks %= TICKS;
    return whole;
}

static void add_reading(Block *block, const float *terms, float step, float current, float drop,
                        float voltage, float miss)
{
    block->later += step;
    block->later_charge -= current * step;
    if (block->seconds == 0 || drop < block->drop) {
        block->drop = drop;
        block->voltage = voltage;
        block->miss = miss;
        block->later = block->later_charge = 0;
        for (int term = 0; term < N_TERMS; term++)
            block->peak[term] = terms[term];
    }
    block->seconds += step;
    block->charge -= current * step;
    block->square += current * current * step;
    block->energy -= current * voltage * step;
}

static void close_block(Gauge *g)
{
    g->newest = g->n_blocks ? (g->newest + 1) % N_BLOCKS : 0;
    g->n_blocks += g->n_blocks < N_BLOCKS;
    g->blocks[OPEN].age = g->age.high;
    g->blocks[g->newest] = g->blocks[OPEN];
    empty_open_block(g);
}

static int remember(Gauge *g, const Cell *cell)
{
    float values[N_TERMS], terms[N_TERMS];
    g->has_gap = isnan(cell->step) || advance_clock(cell->step, &g->usual_step);
    const float step = g->has_gap ? 0 : cell->step;
    const float current = cell->current - cell->current_offset;
    if (g->has_gap) {
        set(&g->idle, FOREVER);
        g->regained = 0;
        for (int term = 0; term < N_TERMS; term++)
            set(&g->terms[term], 0);
    }
    follow(g->terms, step, current);
    copy_terms(terms, g->terms);
    read_tables(cell, cell->soc, values);
    const float drop = drop_of(values, terms);
    if (!isnan(cell->voltage))
        g->miss = cell->voltage - values[OCV] - drop;

    const int turns = note_way(g, step, current) || g->has_gap;
    add(&g->age, step);
    add(&g->since, step);
    if (turns)
        set(&g->age, 0);
    if (g->idle.high <= c.longest_pause && !g->is_charging) {
        sample_current(g, step, current);
        add_reading(&g->blocks[OPEN], terms, step, current, drop, values[OCV] + drop + g->miss,
                    g->miss);
    }
    const int whole = is_whole(g, step, cell->current);
    if (whole && g->blocks[OPEN].seconds > 0)
        close_block(g);
    if (!(whole || turns || g->since.high > YOUNG_BLOCK * g->age.high))
        return 0;
    g->then = *cell;
    set(&g->since, 0);
    g->miss_then = g->miss;
    g->blocks[OPEN].age = g->age.high;
    g->blocks[PENDING] = g->blocks[OPEN];
    copy_terms(g->then_terms, g->terms);
    return 1;
}
