/* ---- The load to come, and the end of a discharge, as in _gauge/_forecast.py ---- */

enum { FEWEST_BLOCKS = 2 };

typedef struct {
    const Block *steady; /* a load that stands in for the recent one, or none */
    int is_given, n_blocks;
    float charge, current, burst, level, power_share, peak_std, elapsed, lasts;
    float ago[N_BLOCKS + 1][2];
    float coming[N_BLOCKS + 2][N_TERMS];
} Outlook;

static const Block *block_of(const Gauge *g, const Outlook *o, int k)
{
    if (o->steady)
        return o->steady;
    return &g->blocks[k ? (g->newest - k + 1 + N_BLOCKS) % N_BLOCKS : PENDING];
}

static int is_drawn(const Gauge *g)
{
    float charge = g->blocks[PENDING].charge;
    for (int k = 0; k < g->n_blocks; k++)
        charge += g->blocks[k].charge;
    return charge > 0;
}

/* As in_blocks does for one current. */
static void make_steady(Block *block, float current)
{
    const Block none = {0};
    float terms[N_TERMS];
    for (int term = 0; term < N_TERMS; term++)
        terms[term] = current;
    terms[CHARGE_TRANSFER] = bent(current, c.exchange_current);
    terms[CHARGING] = 0;
    *block = none;
    add_to_block(block, terms, 60, 0, c.level);
    block->age = INFINITY;
}

static void describe_load(const Gauge *g, Outlook *o, Forecast *forecast)
{
    const int n = o->steady ? 1 : g->n_blocks + 1, is_drawing = g->way < 0 && !o->is_given;
    float span = is_drawing ? g->spells[NOW].seconds.high + 1 : INFINITY;
    float remembered = 0, periodic_mean = 0, seconds = 0, charge = 0, squares = 0, energy = 0;
    for (int k = 0; k < n; k++)
        remembered += block_of(g, o, k)->seconds;
    const float period = o->steady ? 0 : find_period(g, least(remembered, span), &periodic_mean);
    for (int k = 0; k < n; k++) {
        const Block *block = block_of(g, o, k);
        span = seconds + block->seconds > span && k <= FEWEST_BLOCKS ? INFINITY : span;
        if ((period > 0 ? seconds >= period : seconds + block->seconds > span) && charge > 0)
            break;
        o->ago[k][0] = seconds + block->later;
        o->ago[k][1] = charge + block->later_charge;
        seconds += block->seconds;
        charge += block->charge;
        squares += block->square;
        energy += block->energy;
        o->n_blocks = k + 1;
    }
    const float mean = charge / seconds, power = energy / seconds;
    o->charge = charge;
    forecast->period = period;
    o->burst = least(squares / charge, 3 * sqrtf(squares / seconds));
    o->level = clip(energy / charge, 0.5f * c.level, 1.5f * c.level);

    float in_current = 0, in_power = 0;
    for (int k = 0; k < o->n_blocks; k++) {
        const Block *block = block_of(g, o, k);
        if (block->seconds > 0) {
            const float weight = block->seconds / seconds;
            in_current += square(block->charge / block->seconds / mean - 1) * weight;
            in_power += square(block->energy / block->seconds / power - 1) * weight;
        }
    }
    const float spread = least(in_current, in_power);
    const int is_steady = spread < square(c.steady_spread) && o->n_blocks > 2;
    o->current = mean;
    o->peak_std = o->is_given ? 0 : c.load_std;
    if (o->is_given)
        return;
    const int is_clear = is_steady && fabsf(in_current - in_power) > spread;
    o->power_share = is_clear ? (float)(in_power < in_current) : c.power_share;
    if (!is_steady) {
        o->current = period > 0 ? periodic_mean : is_drawing ? -g->load : mean;
        o->peak_std = period > 0 ? c.load_std : hypotenuse(c.peak_std, c.load_std);
    }
}

static void scale_peaks(const Gauge *g, Outlook *o)
{
    for (int term = 0; term < N_TERMS; term++)
        o->coming[OPEN][term] = 0;
    for (int k = 0; k < o->n_blocks; k++) {
        const Block *block = block_of(g, o, k);
        const float more = o->power_share * (block->voltage / g->cutoff - 1);
        float *coming = o->coming[k];
        coming[OCV] = coming[CHARGING] = 0;
        coming[HYSTERESIS] = -1;
        for (int term = OHMIC; term < FIRST_BRANCH; term++)
            coming[term] = block->peak[term] * (1 + more);
        for (int b = 0; b < N_BRANCHES; b++) {
            const float unsettled = o->current * (1 - loss_in(block->age / time_constants[b]));
            coming[FIRST_BRANCH + b] = (block->peak[FIRST_BRANCH + b] - unsettled) * (1 + more);
        }
        for (int term = 0; term < N_TERMS && block->seconds > 0; term++)
            o->coming[OPEN][term] = least(o->coming[OPEN][term], coming[term]);
    }
}

#define STRIDE 0.005f
#define LEAST_QUIET 1e-4f
#define BURST_TIME 30.0f

static float floor_of(const Gauge *g, const Outlook *o, int which)
{
    const int n_knots = sizeof floors / sizeof *floors;
    const Knots at = locate(g->then.temperature, bounds.coldest, bounds.hottest, n_knots);
    const float empty = most(bounds.empty, 0);
    const float lowest = floors[at.below] + at.weight * (floors[at.above] - floors[at.below]);
    float stranded = most(lowest - empty, 0) * least(o->current / c.usual_load, 1);
    const float std = hypotenuse(c.floor_std * stranded, c.least_floor_std);
    if (g->cutoff < c.cutoff)
        stranded *= square(most(c.level - c.cutoff, 0) / most(c.level - g->cutoff, 1e-6f));
    return empty + most(stranded + (float)(LIKELY - which) * std, 0);
}

static float mean_voltage(const Outlook *o, const float *values)
{
    float voltage = values[OCV] - values[HYSTERESIS] - values[OHMIC] * o->burst;
    voltage -= values[CHARGE_TRANSFER] * bent(o->burst, c.exchange_current);
    for (int b = 0; b < N_BRANCHES; b++) {
        const float felt = (o->burst - o->current) / (1 + time_constants[b] / BURST_TIME);
        voltage -= values[FIRST_BRANCH + b] * (o->current + felt);
    }
    return voltage;
}

static void add_hazard(const Gauge *g, const Outlook *o, const float *values, int which, float soc,
                       float margin, float *hazard, Forecast *forecast)
{
    const float sigmas = (float)(LIKELY - which), so_far = *hazard, period = forecast->period;
    float when = INFINITY, more = 0, quiet = 0, seconds = 0;
    for (int k = 0; k < o->n_blocks; k++) {
        const Block *block = block_of(g, o, k);
        const float drop = (1 + sigmas * o->peak_std) * drop_of(values, o->coming[k]);
        const float above = (margin + drop) / c.level - sigmas * c.voltage_std;
        float meets = clip(0.5f - above / (2 * c.softness), 0, 1);
        quiet += (1 - meets) * block->seconds;
        seconds += block->seconds;
        if (period > 0) {
            const float since = o->elapsed + o->ago[k][1] / o->current;
            const float turns = floorf((since + o->lasts) / period);
            meets *= turns - floorf(since / period);
            when = meets != 0 ? least(when, turns * period - o->ago[k][0]) : when;
        }
        more += block->seconds > 0 ? meets : 0;
    }
    if (period == 0)
        more *= STRIDE * 3600 * g->then.capacity / o->charge / most(quiet / seconds, LEAST_QUIET);
    *hazard += more;
    if (so_far + more >= 0.5f) {
        forecast->ends[which] = most(soc - STRIDE * (0.5f - so_far) / more, forecast->ends[which]);
        if (which == LIKELY && period > 0)
            forecast->seconds = when;
    }
}

/* A `power_share` of NAN says that no load was given. */
static void predict_end(const Gauge *g, const Block *steady, float power_share, Forecast *forecast)
{
    const Cell *cell = &g->then;
    const float stride = STRIDE * 3600 * cell->capacity, *ends = forecast->ends;
    float values[N_TERMS], unsettled[N_TERMS], hazards[LATE + 1] = {0};
    float soc = cell->soc, charge = 0, energy = 0, seconds = 0;
    Outlook o;
    o.steady = steady;
    o.is_given = !isnan(power_share);
    o.power_share = power_share;
    o.n_blocks = 0;
    o.elapsed = 0;
    describe_load(g, &o, forecast);
    scale_peaks(g, &o);
    for (int b = FIRST_BRANCH; b < CHARGING; b++)
        unsettled[b] = g->then_terms[b] + o.current;
    for (int which = EARLY; which <= LATE; which++)
        forecast->ends[which] = floor_of(g, &o, which);
    forecast->load = g->load;
    forecast->seconds = NAN;
    while (hazards[LATE] < 0.5f && (soc > ends[LATE] || charge == 0)) {
        float lagging = 0;
        read_tables(cell, soc - STRIDE / 2, values);
        for (int b = FIRST_BRANCH; b < CHARGING; b++)
            lagging += values[b] * unsettled[b];
        const float voltage = most(mean_voltage(&o, values) + lagging, g->cutoff);
        o.lasts = stride / (o.current * (1 + o.power_share * (o.level / voltage - 1)));
        if ((hazards[LIKELY] < 0.5f && soc > ends[LIKELY]) || charge == 0) {
            charge += stride;
            seconds += o.lasts;
            energy += voltage * stride;
        }
        const float margin = values[OCV] + lagging - g->cutoff;
        const float worst = (1 + o.peak_std) * drop_of(values, o.coming[OPEN]);
        if (margin + worst < 2 * c.voltage_std * c.level)
            for (int which = EARLY; which <= LATE; which++)
                if (hazards[which] < 0.5f && soc > ends[which])
                    add_hazard(g, &o, values, which, soc, margin, &hazards[which], forecast);
        for (int b = 0; b < N_BRANCHES; b++)
            unsettled[FIRST_BRANCH + b] /= 1 + o.lasts / time_constants[b];
        soc -= STRIDE;
        o.elapsed += o.lasts;
    }
    forecast->voltage = energy / charge;
    forecast->current = charge / seconds;
}
