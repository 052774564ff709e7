/* ---- The counter that resets at full, as in physics/_coulomb.py ---- */

static float take_reading(Memory *memory, Reading *reading)
{
    const float step = count_reading(memory, reading) ? NAN : reading->step;
    if (is_full(&memory->watch, step, reading->voltage, reading->current) || memory->soc.high > 1)
        set(&memory->soc, 1);
    else if (memory->soc.high < 0)
        set(&memory->soc, 0);
    return memory->soc.high;
}
