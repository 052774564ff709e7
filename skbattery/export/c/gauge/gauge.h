#ifndef NAME_GAUGE_H_INCLUDED
#define NAME_GAUGE_H_INCLUDED

#include "@header@"

#ifdef __cplusplus
extern "C" {
#endif

@sizes@

typedef struct {
    float step, voltage, current, temperature;
    float soc, soc_std, capacity, capacity_std, resistance, current_offset, is_full;
} NAME_gauge_cell;

typedef struct {
    float seconds, charge, square, energy, age, drop, voltage, later, later_charge;
    float peak[NAME_GAUGE_TERMS];
} NAME_gauge_block;

typedef struct {
    NAME_sum seconds, charge;
    float excess, swing;
} NAME_gauge_spell;

typedef struct {
    float voltage, current, load, period, seconds, ends[3];
} NAME_gauge_forecast;

/* One battery's gauge. It holds no pointer, so it may be copied, or kept in flash beside
 * the model's state. Its fields are private. */
typedef struct {
    float cutoff, skipped, has_started;
    NAME_gauge_cell now, then;
    NAME_sum terms[NAME_GAUGE_TERMS], age, since, display;
    float then_terms[NAME_GAUGE_TERMS];
    NAME_gauge_block blocks[NAME_GAUGE_BLOCKS + 2];
    float samples[NAME_GAUGE_SAMPLES];
    NAME_gauge_spell spells[4];
    unsigned long ticks;
    int n_blocks, newest, n_samples, has_gap, is_catching_up;
    float usual_step, sample, filled, load, way, error;
    NAME_gauge_forecast forecast;
} NAME_gauge;

typedef struct {
    float value, lower, upper;
} NAME_bounded;

/* A row of predict_gauge. A time is NAN unless the battery is on its way there. */
typedef struct {
    float display_soc; /* a fraction */
    NAME_bounded charge_left; /* Ah */
    NAME_bounded energy_left; /* Wh */
    NAME_bounded time_to_empty, time_to_full; /* s */
} NAME_answer;

/* A row of predict_limits. These are estimates, and no protection. */
typedef struct {
    float discharge_current, charge_current; /* A */
    float discharge_power, charge_power; /* W */
} NAME_limit;

/* Start a run, to a cut-off in V, or with NAN to the model's own. Return 0; or 1 if no
 * such battery has that voltage, and then every answer is NAN. */
int NAME_gauge_init(NAME_gauge *gauge, float cutoff);

/* Call this after each NAME_update, with the same dt, voltage and current. */
void NAME_gauge_update(NAME_gauge *gauge, const NAME_state *state, float dt, float voltage,
                       float current);

/* Write what is left under the recent load. The bounds lie `sigmas` standard deviations
 * to either side: 1.645 for 90 %. All is NAN before the first reading. */
void NAME_gauge_read(const NAME_gauge *gauge, float sigmas, NAME_answer *answer);

/* Do the same for a steady load, in A, or in W if `is_power`. This makes a new forecast,
 * which takes far longer. All is NAN for a load of 0, or of over 100 C. */
void NAME_gauge_under(const NAME_gauge *gauge, float load, int is_power, float sigmas,
                      NAME_answer *answer);

/* Write the most that the battery can give and take for some seconds. `max_current` may
 * be INFINITY. All is NAN if the arguments make no sense for this battery. */
void NAME_limits(const NAME_gauge *gauge, float seconds, float min_voltage, float max_voltage,
                 float max_current, NAME_limit *limit);

#ifdef __cplusplus
}
#endif

#endif
