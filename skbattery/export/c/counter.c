/* ---- The plain counter ---- */

static float take_reading(Memory *memory, Reading *reading)
{
    count_reading(memory, reading);
    return memory->soc.high;
}
