/* ---- KalmanSOC ---- */

static float take_reading(Memory *memory, Reading *reading)
{
    drop_impossible_voltage(reading);
    return run_filter(&memory->filter, reading);
}
