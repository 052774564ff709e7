typedef struct {
    NAME_sum soc;
    float usual_step, last_current;
    NAME_full_watch watch;
} NAME_memory;
