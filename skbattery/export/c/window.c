/* ---- The work of every reading, as in _filter/_window.py ---- */

#define TICKS 0x40000000ul
#define YOUNG_WINDOW 0.3679f

OUT_OF_LINE float soc_now(const Filter *f)
{
    const float *x = f->x[MERGED];
    return clip(x[SOC] + (1 + x[FADE]) * f->window.charge.high, bounds.empty, bounds.full);
}

INLINE float flowing(const Filter *f, float current)
{
    return current - f->x[MERGED][OFFSET] * c.capacity;
}

INLINE float recent_load(const Filter *f) { return sqrtf(most(f->history.square_load.high, 0)); }

static void count(Filter *f, float step, float current)
{
    Window *window = &f->window;
    const Knots any = {0, 0, 0};
    const float jump = current - f->history.valid_current, hours = step / 3600;
    const float rate = (flowing(f, current) - c.overlap * jump) / c.capacity;
    float stored = f->history.is_full != 0 ? 0.0f : 1.0f;
    if (rate > 0)
        stored = interpolate(acceptance, any, locate_soc(acceptance, soc_now(f)), 0);
    const float charge = (stored * rate - c.self_discharge / c.capacity) * hours;
    add(&window->seconds, step);
    add(&window->charge, charge);
    add(&window->exposure, stored * hours);
    add(&window->throughput, fabsf(charge));
    const float sparse = step > c.period ? 1 - c.period / step : 0;
    add(&window->variance, (c.sampling_error + sparse / 3) * square(jump * hours / c.capacity));
}

static int is_due(Filter *f, float step, float current)
{
    History *history = &f->history;
    const float coulombs = 3600 * c.capacity * c.window_charge;
    history->ticks += (unsigned long)(least(step / c.window_seconds, 1) * (float)TICKS);
    history->ticks += (unsigned long)(least(fabsf(current) * step / coulombs, 1) * (float)TICKS);
    const int is_whole = history->ticks >= TICKS;
    history->ticks %= TICKS;
    return is_whole || f->window.seconds.high > YOUNG_WINDOW * history->age.high;
}

OUT_OF_LINE float bent(float current, float knee)
{
    const float size = fabsf(current) / knee;
    return sign(current) * knee * logf(size + sqrtf(1 + square(size)));
}

OUT_OF_LINE void relax(Filter *f, int k, float target, float rate)
{
    const float loss = loss_in(rate);
    add(&f->terms[NOW][k], loss * (target - term(f, NOW, k)));
    add(&f->terms[STD][k], -loss * term(f, STD, k));
}

static void follow(Filter *f, float step, float current)
{
    Sum *now = f->terms[NOW], *load = &f->history.square_load;
    const float amperes = flowing(f, current);
    set(&now[OCV], 1);
    set(&now[OHMIC], amperes);
    set(&now[CHARGE_TRANSFER], bent(amperes, c.exchange_current));
    set(&now[CHARGING], amperes > 0 ? bent(amperes, c.charging_current) : 0);
    for (int k = 0; k < N_BRANCHES; k++)
        relax(f, FIRST_BRANCH + k, amperes, step / time_constants[k]);
    const float moved = fabsf(amperes) * step / (3600 * c.capacity);
    relax(f, HYSTERESIS, sign(amperes), moved / c.hysteresis_span);
    add(load, step / (step + c.load_time) * (square(amperes) - load->high));
}

static void guess_lags(Filter *f, float unseen, float current)
{
    const float amperes = flowing(f, current);
    int nearest = 0;
    for (int k = 0; k < (int)(sizeof start_currents / sizeof *start_currents); k++)
        if (fabsf(start_currents[k] - amperes) < fabsf(start_currents[nearest] - amperes))
            nearest = k;
    for (int k = 0; k <= N_BRANCHES; k++) {
        const int lag = k < N_BRANCHES ? FIRST_BRANCH + k : (int)HYSTERESIS;
        const int at = nearest * (N_BRANCHES + 1) + k;
        const float lasts = k < N_BRANCHES ? time_constants[k] : c.gap_time;
        relax(f, lag, start_means[at], unseen / lasts);
        const float added = square(start_stds[at]) * loss_in(2 * unseen / lasts);
        set(&f->terms[STD][lag], sqrtf(square(term(f, STD, lag)) + added));
    }
    set(&f->history.square_load, square(c.start_load * amperes));
}

static void add_voltage(Filter *f, float weight, float voltage, float celsius, int is_held)
{
    Window *window = &f->window;
    add(&window->weight, weight);
    add(&window->voltage, weight * voltage);
    add(&window->temperature, weight * celsius);
    add(&window->load, weight * recent_load(f));
    add(&window->current_size, weight * fabsf(term(f, NOW, OHMIC)));
    add(&window->held, is_held ? weight : 0);
    add(&window->past_charge, weight * window->charge.high);
    for (int k = 0; k < N_TERMS; k++) {
        add(&f->terms[NOW_SUM][k], weight * term(f, NOW, k));
        add(&f->terms[STD_SUM][k], weight * term(f, STD, k));
    }
}

OUT_OF_LINE void drop_voltages(Filter *f)
{
    Window *window = &f->window;
    const Sum zero = {0, 0};
    window->weight = window->voltage = window->temperature = window->load = zero;
    window->current_size = window->past_charge = window->held = zero;
    for (int k = 0; k < N_TERMS; k++)
        f->terms[NOW_SUM][k] = f->terms[STD_SUM][k] = zero;
}

static void clear_window(Filter *f)
{
    Window *window = &f->window;
    const Sum zero = {0, 0};
    window->seconds = window->charge = window->exposure = zero;
    window->throughput = window->variance = zero;
    window->lost_share = 0;
    drop_voltages(f);
}
