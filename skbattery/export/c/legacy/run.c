/* ---- Taking the old filter through a reading, as in _filter/_legacy/_run.py ---- */

static const float uniform_mean = 0.5f, uniform_variance = 1.0f / 12;

static int nearest(float current)
{
    int best = 0;
    for (int k = 0; k < (int)(sizeof start_currents / sizeof *start_currents); k++)
        if (fabsf(start_currents[k] - current) < fabsf(start_currents[best] - current))
            best = k;
    return best;
}

static void restart(Filter *f, float current, int opens)
{
    History *history = &f->history;
    const int is_told = opens && !isnan(c.initial_soc);
    restart_scalars(f, opens);
    set(&f->x[SOC], is_told ? c.initial_soc : uniform_mean);
    set(P_at(f, SOC, SOC), is_told ? square(c.initial_soc_std) : uniform_variance);
    if (is_told)
        history->start_odds = c.wrong_start_odds;

    if (opens && fabsf(current) < c.largest_offset) {
        set(&f->x[OFFSET], c.opening_rest_share * current);
        add(P_at(f, OFFSET, OFFSET), square(current));
    }

    const float flowing = clip(current - x(f, OFFSET), -c.largest_current, c.largest_current);
    const int first = nearest(flowing) * N_LAGS;
    for (int i = 0; i < N_LAGS; i++) {
        set(&f->x[FIRST_LAG + i], start_means[first + i]);
        for (int j = i; j < N_LAGS; j++) {
            const float covariance = start_covariances[(first + i) * N_LAGS + j];
            set(P_at(f, FIRST_LAG + i, FIRST_LAG + j), covariance * square(c.prior_scale));
        }
    }

    history->age = history->alarm = history->last_current = history->last_believed = 0;
    history->quiet = history->overload = history->pull = history->pull_variance = 0;
    history->load = fabsf(flowing);
    history->lost = 1;
    if (opens)
        history->usual_step = history->surprise = history->ageing = history->most_ageing = 0;
}

static void cross_hole(Filter *f, float current, float seconds)
{
    History *history = &f->history;
    const int slept =
        history->lost == 0 && fabsf(history->last_current - x(f, OFFSET)) < c.idle_current;
    const float soc = x(f, SOC), variance = P(f, SOC, SOC);
    restart(f, current, 0);
    if (slept) {
        set(&f->x[SOC], soc);
        set(P_at(f, SOC, SOC), variance + square(c.initial_soc_std));
        history->start_odds = sqrtf(2 * 3.14159265f) * seconds / c.sleep_seconds;
    }
    for (int i = 0; i < FIRST_LAG; i++)
        if (processes[i].persists != 0)
            add(P_at(f, i, i), square(processes[i].drift) * least(seconds, c.longest_hole));
}

static int raises_alarm(Filter *f, const float *H, float sigmas, float step)
{
    History *history = &f->history;
    float limit = c.alarm_sigmas * H[VOLTAGE_ERROR];
    if (history->age > most(c.probation_seconds, c.probation_readings * step))
        limit = most(limit, c.gross_error * H[SOC]);
    if (fabsf(sigmas) * H[VOLTAGE_ERROR] > limit)
        history->alarm += least(step, c.alarm_seconds / c.alarm_readings);
    else
        history->alarm = 0;
    return history->alarm > c.alarm_seconds;
}

/* This is by far the longest step: a measurement for each of c.search_points SOCs. */
static void search(Filter *f, Workspace *work, const Conditions *now, float voltage)
{
    float scatter[N_PAIRS], *mean = work->loss, *gain = work->PH, *apart = work->H;
    const float guess = x(f, SOC), guess_variance = P(f, SOC, SOC);
    for (int i = 0; i < SIZE; i++) {
        set(P_at(f, SOC, i), 0);
        mean[i] = 0;
    }
    for (int k = 0; k < N_PAIRS; k++)
        scatter[k] = 0;

    const float spacing = (bounds.full - bounds.empty) / (c.search_points - 1);
    float total = 0, best = -INFINITY, R;
    for (int k = 0; k < (int)c.search_points; k++) {
        const float soc = bounds.empty + (float)k * spacing;
        const float expected = expect_voltage(f, work->H, now, soc, INFINITY, &R);
        const float spread = sqrtf(project(f, work->H, gain) + R);
        const float sigmas = (voltage - expected) / spread;
        float log_weight = -square(sigmas) / 2 - logf(spread);
        if (guess_variance < uniform_variance) {
            const float density = expf(-square(soc - guess) / (2 * guess_variance));
            log_weight += logf(density / sqrtf(guess_variance) + f->history.start_odds);
        }

        const float previous = best;
        best = most(best, log_weight);
        const float weight = expf(log_weight - best);
        total = total * expf(previous - best) + weight;
        const float share = weight / total;
        for (int i = 0; i < SIZE; i++) {
            gain[i] /= spread;
            const float corrected = x(f, i) + gain[i] * clip(sigmas, -c.outlier, c.outlier);
            apart[i] = (i == SOC ? soc : corrected) - mean[i];
            mean[i] += share * apart[i];
        }
        float *entry = scatter;
        for (int i = 0; i < SIZE; i++) {
            for (int j = i; j < SIZE; j++, entry++) {
                const float own = (1 - share) * (apart[i] * apart[j]) - gain[i] * gain[j];
                *entry += share * (own - *entry);
            }
        }
    }

    for (int i = 0; i < SIZE; i++)
        set(&f->x[i], mean[i]);
    for (int k = 0; k < N_PAIRS; k++)
        add(&f->P[k], scatter[k]);
    add(P_at(f, SOC, SOC), square(spacing));
    f->history.lost = 0;
}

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

/* As in _filter/_fitted.py. */
static void drop_impossible_voltage(Reading *reading)
{
    if (reading->voltage < estimator.lowest_voltage || reading->voltage > estimator.highest_voltage)
        reading->voltage = NAN;
}
