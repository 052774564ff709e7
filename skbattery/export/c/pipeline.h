/* Readings in a row. Each area is a signal less its origin, times the seconds. */
typedef struct {
    float seconds, n_readings, areas[NAME_N_AVERAGED];
} NAME_slot;

typedef struct {
    NAME_slot closed[NAME_N_SLOTS], open; /* the first is a ring */
    float oldest, n_closed;
    NAME_sum seconds, areas[NAME_N_AVERAGED]; /* of the closed slots */
} NAME_window;

typedef struct {
    NAME_window windows[NAME_WINDOW_ROOM];
    NAME_sum exponential_means[NAME_MEAN_ROOM];
    float origins[NAME_N_AVERAGED];
    float usual_step, has_stepped;
} NAME_memory;
