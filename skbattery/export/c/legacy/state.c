/* ---- The filter's state, as in _filter/_legacy/_model.py ---- */

typedef NAME_filter Filter;
typedef NAME_history History;

enum {
    SIZE = NAME_N_STATES,
    N_PAIRS = SIZE * (SIZE + 1) / 2,
    N_LAGS = SIZE - FIRST_LAG,
    N_BRANCHES = N_LAGS - 1,
    HYSTERESIS_LAG = SIZE - 1,
    HYSTERESIS = FIRST_BRANCH + N_BRANCHES
};

typedef struct {
    float loss[SIZE]; /* 1 - decay */
    float coupling[SIZE], process_noise[SIZE], H[SIZE], PH[SIZE];
} Workspace;

INLINE float x(const Filter *f, int i) { return f->x[i].high; }

INLINE int pair(int i, int j)
{
    const int row = i < j ? i : j, column = i < j ? j : i;
    return row * (2 * SIZE - row - 1) / 2 + column;
}

INLINE float P(const Filter *f, int i, int j) { return f->P[pair(i, j)].high; }
INLINE Sum *P_at(Filter *f, int i, int j) { return &f->P[pair(i, j)]; }

INLINE void copy_row(const Filter *f, int i, float *row)
{
    UNROLLED for (int j = 0; j < SIZE; j++)
        row[j] = P(f, i, j);
}

/* P += factor v v' */
static void add_outer(Filter *f, const float *v, float factor)
{
    Sum *entry = f->P;
    for (int i = 0; i < SIZE; i++) {
        const float scaled = factor * v[i];
        for (int j = i; j < SIZE; j++, entry++)
            settle(entry, fused(scaled, v[j], entry->low));
    }
}

/* Where a variance falls a millionfold at once, rounding can take it below zero. */
static void keep_positive(Filter *f)
{
    float lowest = 0;
    UNROLLED for (int i = 0; i < SIZE; i++)
        lowest = least(lowest, P(f, i, i));
    for (int i = 0; i < SIZE && lowest < 0; i++) {
        const float variance = P(f, i, i);
        for (int j = 0; j < SIZE && variance < 0; j++)
            set(P_at(f, i, j), i == j ? -variance : 0);
    }
}

static void restart_scalars(Filter *f, int opens)
{
    for (int i = 0; i < SIZE; i++) {
        if (i < FIRST_LAG && processes[i].persists != 0 && !opens)
            continue;
        set(&f->x[i], 0);
        for (int j = 0; j < SIZE; j++)
            set(P_at(f, i, j), 0);
        if (i < FIRST_LAG)
            set(P_at(f, i, i), square(processes[i].spread));
    }
}
