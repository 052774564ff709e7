/* ---- The recent load, as in _gauge/_load.py ---- */

enum { FEWEST_COMPARED = 16, MOST_COMPARED = 64 };

static void add_sample(Gauge *g, float step, float current)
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
    *mean = 0;
    for (int k = 0; (float)k < period; k++)
        *mean += g->samples[k] * least(period - (float)k, 1) / period;
    return *mean > 0 ? period * c.sample_time : 0;
}

#define TICKS 1073741824ul
#define YOUNG_BLOCK 0.3679f

static int is_whole(Gauge *g, float step, float current)
{
    const float coulombs = 3600 * c.capacity * c.block_charge;
    const float slowest = c.usual_load * c.block_load;
    const float share = most(fabsf(current), slowest) * step / coulombs;
    g->ticks += (unsigned long)(least(share, 1) * (float)TICKS);
    const int whole = g->ticks >= TICKS;
    g->ticks %= TICKS;
    return whole;
}

static void add_to_block(Block *block, const float *terms, float step, float drop, float voltage)
{
    const float current = terms[OHMIC];
    block->later += step;
    block->later_charge -= current * step;
    if (block->seconds == 0 || drop < block->drop) {
        block->drop = drop;
        block->voltage = voltage;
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
    Block *block = &g->blocks[OPEN];
    if (block->seconds == 0)
        return;
    g->newest = g->n_blocks ? (g->newest + 1) % N_BLOCKS : 0;
    g->n_blocks += g->n_blocks < N_BLOCKS;
    block->age = g->age.high;
    g->blocks[g->newest] = *block;
    block->seconds = block->charge = block->square = block->energy = 0;
}

static int take_reading(Gauge *g, const Cell *cell)
{
    float values[N_TERMS], terms[N_TERMS];
    g->has_gap = isnan(cell->step) || advance_clock(cell->step, &g->usual_step);
    if (g->has_gap && !isnan(cell->step))
        follow_mean(g, cell->step, 0);
    const float step = g->has_gap ? 0 : cell->step, way = g->way;
    const float current = cell->current - cell->current_offset;
    for (int term = 0; term < N_TERMS && g->has_gap; term++)
        set(&g->terms[term], 0);
    follow(g->terms, step, current);
    copy_terms(terms, g->terms);
    read_tables(cell, cell->soc, values);
    const float drop = drop_of(values, terms);
    if (!isnan(cell->voltage))
        g->error = cell->voltage - values[OCV] - drop;

    const int has_changed = follow_mean(g, step, current);
    if (g->way < 0 || current < -c.rest_rate * c.capacity) {
        add_sample(g, step, current);
        add_to_block(&g->blocks[OPEN], terms, step, drop, values[OCV] + drop + g->error);
    }
    const int is_new = g->has_gap || g->way != way;
    add(&g->age, step);
    add(&g->since, step);
    if (is_new)
        set(&g->age, 0);
    if (is_whole(g, step, cell->current))
        close_block(g);
    else if (!(is_new || has_changed || g->since.high > YOUNG_BLOCK * g->age.high))
        return 0;
    g->then = *cell;
    set(&g->since, 0);
    g->blocks[OPEN].age = g->age.high;
    g->blocks[PENDING] = g->blocks[OPEN];
    copy_terms(g->then_terms, g->terms);
    return 1;
}
