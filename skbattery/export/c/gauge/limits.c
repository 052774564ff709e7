/* ---- The limits, as in _gauge/_limits.py ---- */

enum { HALVINGS = 14 };

static float voltage_after(const Gauge *g, float seconds, float current)
{
    float values[N_TERMS], terms[N_TERMS];
    Sum moved[N_TERMS];
    for (int term = 0; term < N_TERMS; term++)
        moved[term] = g->terms[term];
    follow(moved, seconds, current);
    copy_terms(terms, moved);
    read_tables(&g->now, g->now.soc + current * seconds / (3600 * g->now.capacity), values);
    return values[OCV] + drop_of(values, terms) + g->error;
}

static float limit_of(const Gauge *g, float seconds, float bound, float max_current, float way)
{
    const float room = way < 0 ? g->now.soc - most(bounds.empty, 0) : c.full_soc - g->now.soc;
    const float highest = least(most(room, 0) * 3600 * g->now.capacity / seconds, max_current);
    float low = 0, high = least(c.capacity, highest);
    if (way * (bound - voltage_after(g, seconds, 0)) <= 0)
        return 0;
    while (way * (bound - voltage_after(g, seconds, way * high)) >= 0) {
        if (high >= highest)
            return high;
        low = high;
        high = least(2 * high, highest);
    }
    for (int k = 0; k < HALVINGS; k++) {
        const float middle = (low + high) / 2;
        if (way * (bound - voltage_after(g, seconds, way * middle)) > 0)
            low = middle;
        else
            high = middle;
    }
    return low;
}
