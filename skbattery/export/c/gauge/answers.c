/* ---- The answers, as in _gauge/_answers.py ---- */

#define HELD 0.003f

static int is_cut_off(const Gauge *g, int is_given)
{
    const int is_lighter = is_given && g->now.current < -c.rest_rate * c.capacity;
    return g->now.voltage <= g->cutoff && !is_lighter;
}

static void show(Gauge *g)
{
    const Cell *cell = &g->now;
    const int is_empty = is_cut_off(g, 0), is_full = cell->is_full != 0;
    const float left = is_empty ? 0 : most(cell->soc - g->forecast.first_end, 0);
    const float room = is_full ? 0 : most(c.full_soc - cell->soc, 0);
    const float fresh = left / most(left + room, 1e-6f), shown = g->display.high;
    const float current = cell->current - cell->current_offset;
    const float moved = fabsf(current) * cell->step / (3600 * cell->capacity);
    if (isnan(shown) || g->has_gap) {
        if (!(fabsf(fresh - shown) <= c.display_reset))
            set(&g->display, fresh);
    } else if (is_empty && cell->current <= 0) {
        add(&g->display, -most(c.display_step, c.display_gain * moved));
    } else if (is_full && cell->current >= 0) {
        add(&g->display, most(c.display_step, c.display_gain * moved));
    } else if (g->is_charging && cell->current > 0) {
        add(&g->display, moved * least((1 - shown) / (room + moved + 1e-9f), c.display_gain));
    } else if (current < 0 && cell->current < 0 && !is_full) {
        const float drawn = most(moved - g->regained, 0);
        g->regained = most(g->regained - moved, 0);
        const float likely = most(cell->soc - g->forecast.ends[LIKELY], 0);
        add(&g->display, -most(drawn * least(shown / (left + drawn + 1e-9f), c.display_gain),
                               least(drawn * shown / (likely + drawn + 1e-9f), c.display_step)));
        if (g->display.high <= 1e-6f)
            set(&g->display, 0);
    } else if (current > 0) {
        g->regained = least(g->regained + moved, c.block_charge);
    }
    if (g->display.high < 0 || g->display.high > 1)
        set(&g->display, clip(g->display.high, 0, 1));
}

static float time_to_full(const Cell *cell, float *std)
{
    const float current = cell->current - cell->current_offset;
    const int is_held = cell->voltage >= (1 - HELD) * c.full_voltage;
    float values[N_TERMS];
    *std = 0;
    if (cell->is_full != 0 && !is_held)
        return 0;
    read_tables(cell, c.tail_soc, values);
    const float slower = steady_ohms(values) / c.tail_ohms * cell->capacity / c.capacity;
    const float fall = loss_in(c.tail_power * logf(most(current / c.end_current, 1)));
    const float tail = slower * c.tail_time * fall / c.tail_power;
    *std = c.tail_std * tail;
    if (is_held)
        return tail;
    const float coulombs = 3600 * cell->capacity / c.efficiency;
    const float in_tail = slower * c.tail_charge * most(current - c.end_current, 0);
    *std = hypotenuse(*std, cell->soc_std * coulombs / current);
    return tail + most((c.full_soc - cell->soc) * coulombs - in_tail, 0) / current;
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
    const float *ends = forecast->ends;
    const int is_empty = is_cut_off(g, is_given);
    const float likely = is_empty ? 0 : most(cell->soc - ends[LIKELY], 0);
    const float either = most(cell->soc - ends[EARLY], 0) + most(cell->soc - ends[LATE], 0);
    const float left = is_empty ? 0 : likely + c.hedge * (either - 2 * likely);
    const float own = hypotenuse(cell->soc_std, left * cell->capacity_std / cell->capacity);
    const float end = ends[LIKELY] + likely - left;
    const float less = sigmas * hypotenuse(own, ends[EARLY] - end);
    const float more = sigmas * hypotenuse(own, ends[LATE] - end);
    found->display_soc = g->display.high;
    found->charge_left = bounded(left, less, more, cell->capacity);
    found->energy_left = bounded(left, less, more, cell->capacity * forecast->voltage);

    const int is_timed = is_given || (g->idle.high <= c.longest_pause && !g->is_charging);
    const float seconds_per_soc = is_timed ? 3600 * cell->capacity / forecast->current : NAN;
    const float slower = sigmas * forecast->current_std, passed = is_given ? 0 : g->since.high;
    const int is_in_phase = is_timed && left > 0 && forecast->seconds > passed;
    const float seconds = is_in_phase ? forecast->seconds - passed : left * seconds_per_soc;
    const float sooner = hypotenuse(less * seconds_per_soc, seconds * slower / (1 + slower));
    const float later = hypotenuse(more * seconds_per_soc, seconds * slower * (1 + slower));
    found->time_to_empty = bounded(seconds, sooner, later, 1);

    float std = 0;
    const float to_full = g->is_charging ? time_to_full(cell, &std) : NAN;
    const float half_width = sigmas * hypotenuse(c.full_std * to_full, std);
    found->time_to_full = bounded(to_full, half_width, half_width, 1);
}
