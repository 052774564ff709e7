/* ---- Counting charge, as in physics/_coulomb.py ---- */

/* Return whether the reading opens a run or follows a gap. */
static int count_reading(Memory *memory, const Reading *reading)
{
    const float current = reading->current;
    const int first = isnan(reading->step);
    const int is_gap = !first && advance_clock(reading->step, &memory->usual_step);
    if (!(first || is_gap)) {
        const float mean = current - c.overlap * (current - memory->last_current);
        const float stored = mean > 0 ? mean * c.efficiency : mean;
        add(&memory->soc, stored * reading->step / (3600 * c.capacity));
    } else if (isnan(c.initial_soc)) {
        set(&memory->soc, invert(reading->voltage, current, reading->temperature));
    } else if (first) {
        set(&memory->soc, c.initial_soc);
    }
    memory->last_current = current;
    return first || is_gap;
}
