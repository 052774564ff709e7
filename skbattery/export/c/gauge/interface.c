/* ---- The interface, as in _gauge/_gauge.py ---- */

#define FASTEST 100.0f /* C */

static int is_voltage(float voltage) { return c.level / 3 < voltage && voltage < c.level * 1.7f; }

static void answer_nothing(NAME_answer *answer)
{
    const NAME_bounded none = {NAN, NAN, NAN};
    answer->display_soc = NAN;
    answer->charge_left = answer->energy_left = answer->time_to_empty = answer->time_to_full = none;
}

int NAME_gauge_init(NAME_gauge *gauge, float cutoff)
{
    unsigned char *bytes = (unsigned char *)gauge;
    for (unsigned long k = 0; k < sizeof *gauge; k++)
        bytes[k] = 0;
    gauge->cutoff = isnan(cutoff) ? c.cutoff : is_voltage(cutoff) ? cutoff : NAN;
    set(&gauge->display, NAN);
    return isnan(gauge->cutoff) != 0;
}

void NAME_gauge_update(NAME_gauge *gauge, const NAME_state *state, float dt, float voltage,
                       float current)
{
    NAME_estimate known;
    NAME_states(state, &known);
    if (dt >= 0 && !isinf(dt))
        gauge->skipped += dt;
    if (NAME_refused(state) || isnan(known.soc) || !(gauge->cutoff > 0))
        return;
    const int is_believed = !(voltage < inputs.lowest_voltage || voltage > inputs.highest_voltage
                              || (EVENTS(known) & REJECTED));
    const Cell cell = {
        gauge->has_started != 0 ? gauge->skipped : NAN,
        is_believed ? voltage : NAN,
        EVENTS(known) & SPIKE ? gauge->now.current : current,
        state->run.temperature,
        known.soc / inputs.soc_scale,
        known.soc_std / inputs.soc_scale,
        known.capacity / inputs.capacity_share,
        known.capacity_std / inputs.capacity_share,
        known.resistance,
        known.current_offset,
        (float)((EVENTS(known) & FULL) != 0),
    };
    gauge->now = cell;
    gauge->skipped = 0;
    gauge->has_started = 1;
    if (take_reading(gauge, &cell)) {
        Block usual;
        make_steady(&usual, -c.usual_load);
        predict_end(gauge, is_drawn(gauge) ? 0 : &usual, NAN, &gauge->forecast);
    }
    move_display(gauge, soc_left(gauge, &gauge->forecast, 0));
}

void NAME_gauge_read(const NAME_gauge *gauge, float sigmas, NAME_answer *answer)
{
    answer_nothing(answer);
    if (gauge->has_started != 0)
        write_answer(gauge, &gauge->forecast, 0, sigmas, answer);
}

void NAME_gauge_under(const NAME_gauge *gauge, float load, int is_power, float sigmas,
                      NAME_answer *answer)
{
    const float current = fabsf(load) / (is_power ? c.level : 1);
    answer_nothing(answer);
    if (gauge->has_started != 0 && current > 0 && current <= FASTEST * c.capacity) {
        Block steady;
        Forecast forecast;
        make_steady(&steady, -current);
        predict_end(gauge, &steady, (float)(is_power != 0), &forecast);
        write_answer(gauge, &forecast, 1, sigmas, answer);
    }
}

void NAME_limits(const NAME_gauge *gauge, float seconds, float min_voltage, float max_voltage,
                 float max_current, NAME_limit *limit)
{
    limit->discharge_current = limit->charge_current = NAN;
    limit->discharge_power = limit->charge_power = NAN;
    if (gauge->has_started == 0 || !(seconds > 0) || isinf(seconds) || !(max_current > 0)
        || !(is_voltage(min_voltage) && is_voltage(max_voltage) && min_voltage < max_voltage))
        return;
    const float given = limit_of(gauge, seconds, min_voltage, max_current, -1);
    const float taken = limit_of(gauge, seconds, max_voltage, max_current, 1);
    limit->discharge_current = given;
    limit->discharge_power = given * voltage_after(gauge, seconds, -given);
    limit->charge_current = taken;
    limit->charge_power = taken * voltage_after(gauge, seconds, taken);
}
