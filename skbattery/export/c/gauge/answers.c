/* ---- The answers, as in _gauge/_answers.py ---- */

static float soc_left(const Gauge *g, const Forecast *forecast, int is_given)
{
    const int is_lighter = is_given && g->now.current < -c.rest_rate * c.capacity;
    const int is_empty = g->now.voltage <= g->cutoff && !is_lighter;
    const float soc = g->now.soc, *ends = forecast->ends;
    const float either = most(soc - ends[EARLY], 0) + most(soc - ends[LATE], 0);
    return is_empty ? 0 : (1 - 2 * c.hedge) * most(soc - ends[LIKELY], 0) + c.hedge * either;
}

static float time_to_full(const Gauge *g, float *std)
{
    const Cell *cell = &g->now;
    const float *table = charge_currents, coulombs = 3600 * cell->capacity / c.efficiency;
    const int is_held = cell->voltage >= (1 - c.held) * c.full_voltage;
    const int n = sizeof charge_currents / sizeof *table, is_limited = cell->soc <= c.stop_soc + c.near_stop;
    const int first = (int)clip(cell->soc * (float)n, 0, (float)(n - 1));
    float values[N_TERMS], current = cell->current - cell->current_offset, soc = cell->soc, bulk = 0;
    if (g->way <= 0 || (cell->is_full != 0 && !is_held))
        return *std = g->way <= 0 ? NAN : 0;
    read_tables(cell, c.tail_soc, values);
    const float slower = is_limited ? 0 : steady_ohms(values) / c.tail_ohms * cell->capacity / c.capacity;
    const float share = least(g->load, current) / most(table[first], table[first - (first > 0)]);
    for (int k = first; k < n && !is_held; k++) {
        current = share > 1 - c.slack ? share * table[k] : least(g->load, table[k]);
        const float in_tail = slower * c.tail_charge * most(current - c.end_current, 0) / coulombs;
        const float end = (is_limited ? c.stop_soc : c.full_soc) - in_tail;
        bulk += most(least(end, (float)(k + 1) / (float)n) - soc, 0) * coulombs / current;
        soc = (float)(k + 1) / (float)n;
        if (soc >= end)
            break;
    }
    const float fall = loss_in(c.tail_power * logf(most(current / c.end_current, 1)));
    const float tail = slower * c.tail_time * fall / c.tail_power;
    *std = hypotenuse(is_held ? 0 : cell->soc_std * coulombs / g->load, bulk * mean_std(g, bulk));
    *std = hypotenuse(hypotenuse(*std, c.tail_std * tail), c.full_std * (bulk + tail));
    return bulk + tail;
}

static NAME_bounded bounded(float value, float less, float more, float scale)
{
    const NAME_bounded found = {
        value * scale, (value - least(less, value)) * scale, (value + more) * scale};
    return found;
}

static void write_answer(const Gauge *g, const Forecast *forecast, int is_given, float sigmas,
                         NAME_answer *found)
{
    const Cell *cell = &g->now;
    const float *ends = forecast->ends, left = soc_left(g, forecast, is_given);
    const float own = hypotenuse(cell->soc_std, left * cell->capacity_std / cell->capacity);
    const float less = sigmas * hypotenuse(own, ends[EARLY] - ends[LIKELY]);
    const float more = sigmas * hypotenuse(own, ends[LATE] - ends[LIKELY]);
    found->display_soc = g->display.high;
    found->charge_left = bounded(left, less, more, cell->capacity);
    found->energy_left = bounded(left, less, more, cell->capacity * forecast->voltage);

    const float heavier = is_given ? 1 : g->way < 0 ? g->load / forecast->load : NAN;
    const float per_soc = 3600 * cell->capacity / (forecast->current * heavier);
    const float in_phase = forecast->seconds - (is_given ? 0 : g->since.high);
    const float seconds = left * per_soc > 0 && in_phase > 0 ? in_phase : left * per_soc;
    float std = hypotenuse(mean_std(g, forecast->period > 0 ? INFINITY : seconds), c.load_std);
    const float slower = expm1f(sigmas * least(is_given ? c.mean_std : std, 1));
    const float sooner = hypotenuse(least(less, left) * per_soc, seconds * slower / (1 + slower));
    found->time_to_empty = bounded(seconds, sooner, hypotenuse(more * per_soc, seconds * slower), 1);

    const float to_full = time_to_full(g, &std);
    found->time_to_full = bounded(to_full, sigmas * std, sigmas * std, 1);
}
