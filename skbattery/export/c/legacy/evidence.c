/* ---- Signs that the cell is not as fitted, as in _filter/_evidence.py ---- */

static void note_overload(Filter *f, float current, float temperature, float step)
{
    History *history = &f->history;
    const float degrees = most(bounds.coldest - temperature, temperature - bounds.hottest);
    const float by_current = most(current / c.highest_current, current / c.lowest_current);
    const float by_others = most(history->load / c.highest_load, degrees / c.temperature_margin);
    const float remembered =
        history->overload - history->overload * step / (c.overload_time + step);
    history->overload = most(remembered, least(most(by_current, by_others) - 1, 1));
}

static int points_off_the_tables(const Filter *f, float innovation)
{
    return innovation < 0 ? x(f, SOC) < c.lowest_soc : x(f, SOC) > c.highest_soc;
}

static void note_surprise(Filter *f, float sigmas, float step)
{
    History *history = &f->history;
    const float limit = square(c.outlier) * most(history->surprise, 1);
    const float gain = least(step, c.white_seconds) / (c.surprise_time + c.white_seconds);
    history->surprise += gain * (least(square(sigmas), limit) - history->surprise);
}

static void heed_pull(Filter *f, float step)
{
    History *history = &f->history;
    const float sigmas = fabsf(history->pull) / sqrtf(history->pull_variance + 1e-12f);
    const float excess = square(least(sigmas, c.most_pull)) - 1;
    if (excess > 0)
        add(P_at(f, OFFSET, OFFSET), square(c.pull_drift) * excess * step);
    const float loss = step / (c.pull_time + step);
    history->pull -= loss * history->pull;
    history->pull_variance -= loss * (2 - loss) * history->pull_variance;
}

static void note_ageing(Filter *f, Workspace *work)
{
    History *history = &f->history;
    const float shown = most(fabsf(x(f, FADE)), c.fade_per_growth * fabsf(growth(f)));
    const float ageing = history->ageing = most(shown - c.least_ageing, 0);
    if (ageing <= history->most_ageing)
        return;
    const float added = (ageing - history->most_ageing) * (ageing + history->most_ageing);
    history->most_ageing = ageing;
    float *slopes = work->PH;
    for (int i = 0; i < SIZE; i++)
        slopes[i] = P(f, i, FADE) / P(f, FADE, FADE);
    add_outer(f, slopes, square(c.aged_fade_spread) * added);
    add(P_at(f, GROWTH, GROWTH), square(c.aged_growth_spread) * added);
    add(P_at(f, SLOW_GROWTH, SLOW_GROWTH), square(c.aged_growth_spread) * added);
    add(P_at(f, DRIFT, DRIFT), square(c.aged_drift_spread) * added);
}
