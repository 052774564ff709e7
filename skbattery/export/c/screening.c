/* ---- Readings that are not the battery's, as in _filter/_screening.py ---- */

static int is_current_spike(const Filter *f, const Reading *reading)
{
    const History *history = &f->history;
    if (isnan(reading->step))
        return fabsf(reading->current) > c.largest_current;
    if (fabsf(reading->current) <= c.largest_current || fabsf(history->current) > c.largest_current)
        return 0;
    const float rise = reading->voltage - history->voltage;
    return !(rise / (reading->current - history->current) > c.step_resistance / 5);
}

static int repeats(const Filter *f, const Reading *reading)
{
    const History *history = &f->history;
    const int is_missing = isnan(reading->voltage) && isnan(history->voltage);
    return (is_missing || reading->voltage == history->voltage)
           && reading->current == history->current && reading->temperature == history->temperature;
}

static int is_voltage_spike(const Filter *f, float innovation)
{
    const float jump = fabsf(innovation) - fabsf(f->history.innovation);
    return jump > c.largest_jump * c.level && f->history.is_lost == 0;
}

static int is_stuck(Filter *f, float voltage, float current)
{
    History *history = &f->history;
    if (voltage != history->voltage) {
        history->resolution = least(history->resolution, fabsf(voltage - history->voltage));
        history->answered = current;
        return 0;
    }
    const float limit = c.stuck_steps * most(history->resolution, c.least_error * c.level);
    if (fabsf(current - history->answered) * c.step_resistance > limit)
        history->answered = INFINITY;
    return history->answered == INFINITY;
}
