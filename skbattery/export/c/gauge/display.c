/* ---- The SOC that is shown, as in _gauge/_display.py ---- */

static void move_display(Gauge *g, float left)
{
    const Cell *cell = &g->now;
    const float room = cell->is_full != 0 ? 0 : most(c.full_soc - cell->soc, 0);
    const float early = cell->soc - g->forecast.ends[EARLY], coulombs = 3600 * cell->capacity;
    left = clip(most(early, left - c.display_reserve * (left + room)), left / 4, left);
    const float share = left / most(left + room, 1e-6f), off = share - g->display.high;
    const float wait = least(-sign(off) * g->load * c.display_wait / coulombs, 0.25f);
    if (fabsf(off) > most(least(c.display_reset, share / 2), wait) || cell->is_full != 0)
        g->is_catching_up = 1;
    float step = c.display_gain * fabsf(cell->current) * cell->step / coulombs;
    if (isnan(off) || (g->has_gap && g->is_catching_up))
        step = INFINITY;
    else if (g->is_catching_up && !(off * cell->current < 0 && off * g->way > 0))
        step = most(step, c.display_step);
    else if (g->has_gap || off * cell->current <= 0 || off * g->way < 0)
        step = 0;
    if (fabsf(off) > step) {
        add(&g->display, sign(off) * step);
    } else {
        set(&g->display, share);
        g->is_catching_up = 0;
    }
}
