/* ---- Tables over temperature and SOC, as in _circuit/_lookup.py ---- */

enum { OCV, OHMIC, CHARGE_TRANSFER, FIRST_BRANCH };

typedef struct {
    int below, above;
    float weight; /* of the one above */
} Knots;

INLINE Knots locate(float value, float low, float high, int n_knots)
{
    Knots knots = {0, 0, 0};
    if (n_knots > 1) {
        const float position = clip((value - low) / (high - low), 0, 1) * (float)(n_knots - 1);
        knots.below = position < (float)(n_knots - 1) ? (int)most(position, 0) : n_knots - 2;
        knots.above = knots.below + 1;
        knots.weight = position - (float)knots.below;
    }
    return knots;
}

INLINE Knots locate_soc(Table table, float soc)
{
    return locate(soc, bounds.empty, bounds.full, table.n_socs);
}

INLINE Knots locate_temperature(Table table, float temperature)
{
    return locate(temperature, bounds.coldest, bounds.hottest, table.n_temperatures);
}

INLINE float interpolate(Table table, Knots heat, Knots charge, int term)
{
    const float *values = table_values + table.first + term;
    const float *cold = values + heat.below * table.n_socs * table.n_terms;
    const float *hot = values + heat.above * table.n_socs * table.n_terms;
    const int low = charge.below * table.n_terms, high = charge.above * table.n_terms;
    const float at_cold = fused(charge.weight, cold[high] - cold[low], cold[low]);
    const float at_hot = fused(charge.weight, hot[high] - hot[low], hot[low]);
    return fused(heat.weight, at_hot - at_cold, at_cold);
}
