/* ---- One row of a log, as in _filter/_state.py ---- */

typedef NAME_memory Memory;

typedef struct {
    float step; /* s since the previous reading; NAN at a run's start */
    float voltage, current, temperature;
    float learned_soc, learned_std, learned_slope;
} Reading;
