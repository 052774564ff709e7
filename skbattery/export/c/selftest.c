int NAME_selftest(NAME_state *scratch)
{
    NAME_init(scratch);
    for (int k = 0; k < (int)(sizeof recorded / sizeof *recorded) / 5; k++) {
        const float *row = recorded + 5 * k; /* dt, voltage, current, temperature and SOC */
        const float soc = NAME_update(scratch, row[0], row[1], row[2], row[3]);
        if (!(fabsf(soc - row[4]) <= limits.tolerance))
            return k + 1;
    }
    return 0;
}
