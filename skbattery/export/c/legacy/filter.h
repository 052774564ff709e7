typedef struct {
    float usual_step, last_current, last_believed, load, alarm, lost, age, last_voltage;
    float quiet, overload, surprise, start_odds, pull, pull_variance, ageing, most_ageing;
} NAME_history;

typedef struct {
    NAME_sum x[NAME_N_STATES];
    NAME_sum P[NAME_N_STATES * (NAME_N_STATES + 1) / 2]; /* its upper half, by rows */
    NAME_history history;
} NAME_filter;
