typedef struct {
    float held, highest_current, tapered, last_voltage, has_charged, was_full;
} NAME_full_watch;
