/* ---- Taking the filter through a reading, as in _filter/_run.py ---- */

static int is_spike(const Filter *f, const Reading *reading)
{
    const History *history = &f->history;
    if (!(fabsf(reading->current) > c.largest_current
          && c.largest_current >= fabsf(history->last_current)))
        return 0;
    const float rise = reading->voltage - history->last_voltage;
    return !(rise / (reading->current - history->last_current) > c.spike_resistance);
}

static void advance(Filter *f, Workspace *work, float current, int spike, float step)
{
    History *history = &f->history;
    float current_variance = square(current - history->last_current);
    if (spike) {
        current = history->last_current;
    } else {
        const float sparseness = step > c.period ? 1 - c.period / step : 0;
        current_variance *= c.sampling_error + c.sparse_sampling_error * sparseness;
    }
    discretize(work, step, history->age);
    heed_pull(f, step);
    predict(f, work, step, current, current_variance);
    history->age += step;
    const float flowing = current - x(f, OFFSET);
    history->load += loss_in(step / c.load_time) * (fabsf(flowing) - history->load);
}

/* Bring the state to a reading's time. Write its step, and say if it is a spike. */
static int move_on(Filter *f, Workspace *work, const Reading *reading, float *step)
{
    const int opens = isnan(reading->step);
    const int hole = !opens && advance_clock(reading->step, &f->history.usual_step);
    int spike = 0;
    *step = opens || hole ? c.period : reading->step;
    if (opens) {
        restart(f, reading->current, 1);
    } else if (hole) {
        cross_hole(f, reading->current, reading->step);
    } else {
        spike = is_spike(f, reading);
        advance(f, work, reading->current, spike, *step);
    }
    const int unchecked = (opens || hole) && fabsf(reading->current) > c.largest_current;
    if (!(spike || unchecked))
        f->history.last_believed = reading->current;
    return spike;
}

/* Correct the state by the voltage, and say whether that has raised the alarm. */
static int measure_voltage(Filter *f, Workspace *work, const Reading *reading, float step)
{
    Conditions now;
    float R;
    find_conditions(f, reading, &now);
    const float innovation = reading->voltage - linearize(f, work->H, &now, step, &R);
    const float sigmas = innovation / work->H[VOLTAGE_ERROR] + x(f, VOLTAGE_ERROR);
    if (fabsf(sigmas) > c.runaway_sigmas && points_off_the_tables(f, sigmas))
        return 0;
    const int alarm = raises_alarm(f, work->H, sigmas, step);
    note_surprise(f, sigmas, step);
    correct(f, work, innovation, R);
    return alarm;
}

static void measure(Filter *f, Workspace *work, const Reading *reading, float step, int spike)
{
    History *history = &f->history;
    if (!spike)
        note_overload(f, reading->current, reading->temperature, step);
    if (step > 0)
        measure_rest(f, work, reading->current, step);
    history->last_current = reading->current;
    history->last_voltage = reading->voltage;

    if (step > 0 && !spike && !isnan(reading->voltage)) {
        if (history->lost == 0 && measure_voltage(f, work, reading, step))
            restart(f, reading->current, 0);
        if (history->lost != 0) {
            Conditions now;
            find_conditions(f, reading, &now);
            search(f, work, &now, reading->voltage);
        }
    }
    const float apart = reading->learned_soc - x(f, SOC);
    if (step > 0 && !(isnan(apart) || points_off_the_tables(f, apart)))
        measure_learned(f, work, reading, step);
    keep_positive(f);
    constrain(f);
    note_ageing(f, work);
}

/* Return the SOC, or NAN if the state has overflowed. */
OUT_OF_LINE float run_filter(Filter *f, const Reading *reading)
{
    Workspace work;
    float step, total = P(f, SOC, SOC);
    const int spike = move_on(f, &work, reading, &step);
    measure(f, &work, reading, step, spike);
    UNROLLED for (int i = 0; i < SIZE; i++)
        total += x(f, i);
    return isfinite(total) ? x(f, SOC) : NAN;
}

/* As in _filter/_tracker.py. */
static void drop_impossible_voltage(Reading *reading)
{
    if (reading->voltage < estimator.lowest_voltage || reading->voltage > estimator.highest_voltage)
        reading->voltage = NAN;
}
