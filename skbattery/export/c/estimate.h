typedef struct {
    float soc, soc_std;
    float capacity, capacity_std; /* Ah */
    float resistance; /* 1 is as fitted */
    float current_offset; /* A, of the sensor */
    float innovation; /* V, the measured voltage less the circuit's */
    unsigned events; /* the bits of skbattery.physics.FilterEvent */
} NAME_estimate;

/* Write what is known after the last reading. All is NAN before the first. */
void NAME_states(const NAME_state *state, NAME_estimate *estimate);

/* Bound the SOC, with a confidence between 0 and 1. */
void NAME_interval(const NAME_state *state, float confidence, float *lower, float *upper);
