/* ---- The SOC that a voltage shows, as in _circuit/_lookup.py ---- */

static float loaded_voltage(Knots heat, int knot, float current)
{
    const Knots charge = {knot, knot, 0};
    const float resistance = interpolate(tables, heat, charge, OHMIC);
    return interpolate(tables, heat, charge, OCV) + resistance * current;
}

static float invert(float voltage, float current, float temperature)
{
    const Knots heat = locate_temperature(tables, temperature);
    const int last = tables.n_socs - 1;
    int low = 0, high = last;
    if (loaded_voltage(heat, low, current) >= voltage)
        return bounds.empty;
    if (loaded_voltage(heat, high, current) <= voltage)
        return bounds.full;
    while (high - low > 1) {
        const int middle = (low + high) / 2;
        if (loaded_voltage(heat, middle, current) < voltage)
            low = middle;
        else
            high = middle;
    }
    const float below = loaded_voltage(heat, low, current);
    const float above = loaded_voltage(heat, high, current);
    const float position = (float)low + (voltage - below) / (above - below);
    return bounds.empty + (bounds.full - bounds.empty) * position / (float)last;
}
