/* ---- Spikes, stuck sensors and gaps, as in _filter/_screening.py ---- */

#define WRONG_START 0.1f
#define FEWEST_REPEATS 10.5f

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

OUT_OF_LINE float frozen_time(const Filter *f)
{
    const History *history = &f->history;
    const float limit = most(c.longest_repeat, FEWEST_REPEATS * history->usual_step);
    return history->repeated.high > limit ? history->repeated.high : 0;
}

OUT_OF_LINE float variance(float current, float seconds)
{
    return least(square(current * seconds / (3600 * c.capacity)), UNIFORM_VARIANCE);
}

static void open_run(Filter *f)
{
    open_bank(f);
    f->window.lost_share = isnan(c.initial_soc) ? 1 : WRONG_START;
    f->history.is_new = 1;
    f->history.resolution = INFINITY;
    f->history.voltage = NAN;
}

static int keep_time(Filter *f, const Reading *reading, float current)
{
    History *history = &f->history;
    Window *window = &f->window;
    const float step = reading->step;
    float unseen = INFINITY;
    if (isnan(step)) {
        open_run(f);
    } else {
        const float frozen = frozen_time(f);
        const int is_gap = advance_clock(step, &history->usual_step);
        if (repeats(f, reading) && !is_gap) {
            add(&history->repeated, step);
            const float unknown_current = c.usual_current + fabsf(current);
            const float grown = variance(unknown_current, frozen_time(f));
            add(&window->variance, most(grown - variance(unknown_current, frozen), 0));
            return 0;
        }
        set(&history->repeated, 0);
        if (!is_gap && frozen == 0)
            return 0;
        unseen = frozen + step;
        add(&window->variance, variance(history->valid_current, step));
        window->lost_share = unseen / (unseen + c.gap_time) / 2;
        add(&window->seconds, step);
    }
    drop_voltages(f);
    guess_lags(f, unseen, current);
    set(&history->age, 0);
    history->is_lost = 1;
    history->is_full = 0;
    return 1;
}
