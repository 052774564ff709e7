/* ---- The circuit, as in _gauge/_circuit.py ---- */

enum { N_TERMS = NAME_GAUGE_TERMS, CHARGING = N_TERMS - 2, HYSTERESIS = N_TERMS - 1 };
enum { N_BRANCHES = CHARGING - FIRST_BRANCH };
enum { N_BLOCKS = NAME_GAUGE_BLOCKS, PENDING = N_BLOCKS, OPEN, N_SAMPLES = NAME_GAUGE_SAMPLES };
enum { EARLY, LIKELY, LATE };
enum { BELOW, ABOVE, NOW, BEFORE };

#define LEAST_DROP 0.02f

typedef NAME_gauge Gauge;
typedef NAME_gauge_cell Cell;
typedef NAME_gauge_block Block;
typedef NAME_gauge_spell Spell;
typedef NAME_gauge_forecast Forecast;

static void read_tables(const Cell *cell, float soc, float *values)
{
    const Knots heat = locate_temperature(tables, cell->temperature);
    const Knots charge = locate_soc(tables, soc);
    for (int term = 0; term < N_TERMS; term++) {
        values[term] = interpolate(tables, heat, charge, term);
        if (OCV < term && term < HYSTERESIS)
            values[term] *= cell->resistance;
    }
}

static float drop_of(const float *values, const float *terms)
{
    float total = 0;
    for (int term = OHMIC; term < N_TERMS; term++)
        total += values[term] * terms[term];
    return total;
}

static float bent(float current, float knee)
{
    const float size = fabsf(current) / knee;
    return sign(current) * knee * logf(size + sqrtf(1 + size * size));
}

static void follow(Sum *terms, float step, float current)
{
    set(&terms[OHMIC], current);
    set(&terms[CHARGE_TRANSFER], bent(current, c.exchange_current));
    set(&terms[CHARGING], current > 0 ? bent(current, c.charging_current) : 0);
    for (int b = 0; b < N_BRANCHES; b++) {
        Sum *lag = &terms[FIRST_BRANCH + b];
        add(lag, loss_in(step / time_constants[b]) * (current - lag->high));
    }
    const float moved = fabsf(current) * step / (3600 * c.capacity * c.hysteresis_span);
    add(&terms[HYSTERESIS], loss_in(moved) * (sign(current) - terms[HYSTERESIS].high));
}

static void copy_terms(float *target, const Sum *source)
{
    for (int term = 0; term < N_TERMS; term++)
        target[term] = source[term].high;
}

static float steady_ohms(const float *values)
{
    float total = LEAST_DROP * c.level / c.capacity;
    for (int term = OHMIC; term < CHARGING; term++)
        total += values[term];
    return total;
}

static float hypotenuse(float a, float b) { return sqrtf(a * a + b * b); }
