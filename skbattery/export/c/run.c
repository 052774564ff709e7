/* ---- Taking the filter through a reading, as in _filter/_run.py ---- */

#define NOTABLE_OVERLOAD 0.2f

OUT_OF_LINE float innovation(const Filter *f, float voltage, float celsius)
{
    return voltage - voltage_now(f, soc_now(f), celsius);
}

static int take_voltage(Filter *f, const Reading *reading, float step, float voltage, float current)
{
    History *history = &f->history;
    const float weight = isnan(step) ? c.period : step;
    const float missed = innovation(f, voltage, reading->temperature);
    int events = frozen_time(f) > 0 ? FROZEN : is_voltage_spike(f, missed) ? SPIKE : 0;
    voltage = events ? NAN : voltage;
    add(&history->age, weight);
    history->innovation = missed;

    const int full = is_full(&f->watch, step, voltage, current);
    const int is_held = f->watch.held > 0 && voltage > full_rule.voltage - full_rule.tolerance;
    const int is_cut_off = is_held && f->watch.has_charged == 0 && history->is_lost == 0;
    if (is_stuck(f, voltage, current) && !is_held)
        events += STUCK;
    else if (!(isnan(voltage) || full || is_cut_off))
        add_voltage(f, weight, voltage, reading->temperature, is_held);
    const int beyond = overload(recent_load(f), reading->temperature) > NOTABLE_OVERLOAD;
    history->events += (float)(events + FULL * full + CHARGER * is_held + OVERLOAD * beyond);
    return full;
}

/* Return the SOC, or NAN if the state has overflowed. */
OUT_OF_LINE float run_filter(Filter *f, const Reading *reading)
{
    History *history = &f->history;
    const int is_spike = is_current_spike(f, reading);
    const float voltage = is_spike ? NAN : reading->voltage;
    const float current = is_spike ? history->valid_current : reading->current;
    const int is_start = keep_time(f, reading, current);
    const float step = is_start ? NAN : reading->step;
    history->events = (float)(SPIKE * is_spike + START * is_start);
    if (!is_start)
        count(f, step, current);
    follow(f, is_start ? 0 : step, current);
    const int full = take_voltage(f, reading, step, voltage, current);

    const int is_first = history->is_lost != 0 && f->window.weight.high > 0;
    const int is_whole = is_start || is_due(f, step, current);
    if (is_whole || is_first || full != (history->is_full != 0))
        update(f, reading, full);
    if (is_first)
        history->innovation = innovation(f, voltage, reading->temperature);
    history->voltage = reading->voltage;
    history->current = reading->current;
    history->temperature = reading->temperature;
    history->valid_current = current;

    float total = f->P[MERGED][SOC][SOC] + history->misfit;
    for (int i = 0; i < N_STATES; i++)
        total += f->x[MERGED][i];
    return isfinite(total) ? soc_now(f) : NAN;
}

/* As in _filter/_fitted.py. */
static void drop_impossible_voltage(Reading *reading)
{
    if (reading->voltage < estimator.lowest_voltage || reading->voltage > estimator.highest_voltage)
        reading->voltage = NAN;
}
