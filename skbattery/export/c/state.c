/* ---- The filter's state, as in _filter/_state.py ---- */

typedef NAME_filter Filter;
typedef NAME_history History;
typedef NAME_window Window;

enum { SOC, OFFSET, FADE, GROWTH, BEND, VOLTAGE_ERROR, DROP_ERROR, START_ERROR, LEARNED_ERROR };
enum { STEADY, NEW_OFFSET, NEW_CAPACITY, NEW_CIRCUIT, LOST, FILLED, MERGED, TRIAL };
enum { NOW, STD, NOW_SUM, STD_SUM };
enum { AT_REST, PER_LOAD, PER_CURRENT, PER_CHARGING };
enum { START = 1, FULL = 2, CHARGER = 4, SPIKE = 8, FROZEN = 16, STUCK = 32, OVERLOAD = 64 };

enum {
    N_STATES = NAME_N_STATES,
    N_HYPOTHESES = MERGED,
    N_TERMS = NAME_N_TERMS,
    CHARGING = N_TERMS - 2,
    HYSTERESIS = N_TERMS - 1,
    N_BRANCHES = CHARGING - FIRST_BRANCH
};

INLINE float term(const Filter *f, int row, int k) { return f->terms[row][k].high; }

/* Rounding can take a variance just below zero. */
INLINE float std_of(const Filter *f, int slot, int i) { return sqrtf(most(f->P[slot][i][i], 0)); }
