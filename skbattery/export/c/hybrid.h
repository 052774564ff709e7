typedef struct {
    NAME_sum weights[NAME_N_MEANS], voltage_sums[NAME_N_MEANS], current_sums[NAME_N_MEANS];
    float since_voltage, usual_step;
} NAME_means;

typedef struct {
    NAME_filter filter;
    NAME_means means;
} NAME_memory;
