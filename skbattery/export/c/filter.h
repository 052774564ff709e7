enum { NAME_N_STATES = 9, NAME_N_SLOTS = 8 };

typedef struct {
    NAME_sum age, repeated, square_load;
    unsigned long ticks;
    float usual_step, misfit, is_new, is_lost, is_full, events, innovation;
    float voltage, current, temperature, valid_current, resolution, answered;
} NAME_history;

typedef struct {
    NAME_sum seconds, charge, exposure, throughput, variance;
    NAME_sum weight, voltage, temperature, load, current_size, past_charge, held;
    float lost_share;
} NAME_window;

typedef struct {
    float x[NAME_N_SLOTS][NAME_N_STATES], P[NAME_N_SLOTS][NAME_N_STATES][NAME_N_STATES];
    float weights[NAME_N_SLOTS];
    NAME_sum terms[4][NAME_N_TERMS];
    NAME_history history;
    NAME_window window;
    NAME_full_watch watch;
} NAME_filter;
