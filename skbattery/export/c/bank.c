/* ---- The bank of hypotheses, as in _filter/_bank.py ---- */

#define NORMAL 100.0f
#define UNIFORM_VARIANCE (1.0f / 12)
#define SETTLED 0.99f
#define MONTH (30 * 86400.0f)

OUT_OF_LINE float correct(Filter *f, int slot, const float *H, float innovation, float R,
                          float freedom)
{
    float PH[N_STATES], S = 0;
    for (int i = 0; i < N_STATES; i++) {
        PH[i] = 0;
        for (int j = 0; j < N_STATES; j++)
            PH[i] += f->P[slot][i][j] * H[j];
        S += PH[i] * H[i];
    }
    S = most(S, 0) + R;
    const float squared = square(innovation) / S;
    const float precision = least((freedom + 1) / (freedom + squared), 1) / S;
    for (int i = 0; i < N_STATES; i++) {
        f->x[slot][i] += PH[i] * precision * innovation;
        for (int j = 0; j < N_STATES; j++)
            f->P[slot][i][j] -= PH[i] * PH[j] * precision;
    }
    return -((freedom + 1) * logf(1 + squared / freedom) + logf(S)) / 2;
}

OUT_OF_LINE void blend(Filter *f, int slot, int other, float weight)
{
    if (weight <= 0)
        return;
    float apart[N_STATES];
    f->weights[slot] += weight;
    const float share = weight / f->weights[slot], rest = 1 - share;
    for (int i = 0; i < N_STATES; i++) {
        apart[i] = f->x[other][i] - f->x[slot][i];
        /* From the nearer end, or rounding would build up over many blends. */
        f->x[slot][i] =
            share < rest ? f->x[slot][i] + share * apart[i] : f->x[other][i] - rest * apart[i];
    }
    for (int i = 0; i < N_STATES; i++) {
        for (int j = 0; j < N_STATES; j++) {
            const float own = f->P[slot][i][j] + share * (apart[i] * apart[j]);
            f->P[slot][i][j] = rest * own + share * f->P[other][i][j];
        }
    }
}

OUT_OF_LINE void copy(Filter *f, int slot, int other)
{
    f->weights[slot] = 0;
    blend(f, slot, other, 1);
}

OUT_OF_LINE void forget(Filter *f, int slot, int state, float value, float std)
{
    for (int i = 0; i < N_STATES; i++)
        f->P[slot][state][i] = f->P[slot][i][state] = 0;
    f->x[slot][state] = value;
    f->P[slot][state][state] = square(std);
}

OUT_OF_LINE void merge(Filter *f)
{
    float total = 0;
    for (int slot = 0; slot < N_HYPOTHESES; slot++)
        total += f->weights[slot];
    f->weights[MERGED] = 0;
    for (int slot = 0; slot < N_HYPOTHESES; slot++) {
        f->weights[slot] /= total;
        blend(f, MERGED, slot, f->weights[slot]);
    }
}

/* NAME_init has set everything to zero. */
static void open_bank(Filter *f)
{
    forget(f, STEADY, SOC, isnan(c.initial_soc) ? 0.5f : c.initial_soc, c.known_std);
    forget(f, STEADY, OFFSET, 0, c.offset_std);
    forget(f, STEADY, FADE, 0, c.fade_std);
    forget(f, STEADY, GROWTH, 0, c.growth_std);
    f->weights[STEADY] = 1;
    merge(f);
}

static void lose_track(Filter *f, float share, float current)
{
    const int is_charging = current > full_rule.tail_current + full_rule.largest_offset;
    const float full_chance = is_charging ? 0 : c.full_chance;
    merge(f);
    for (int slot = LOST; slot < N_HYPOTHESES; slot++) {
        blend(f, STEADY, slot, f->weights[slot]);
        copy(f, slot, MERGED);
    }
    for (int slot = 0; slot < N_HYPOTHESES; slot++) {
        f->weights[slot] *= 1 - share;
        for (int state = VOLTAGE_ERROR; state < N_STATES; state++)
            forget(f, slot, state, 0, 1);
    }
    forget(f, LOST, SOC, 0.5f, sqrtf(UNIFORM_VARIANCE));
    forget(f, FILLED, SOC, 1, c.known_std);
    float lags = 0, stds = 1e-30f;
    for (int k = FIRST_BRANCH; k < CHARGING; k++) {
        lags += least(term(f, NOW, k), 0);
        stds += term(f, STD, k);
    }
    forget(f, FILLED, START_ERROR, -lags / stds, 0.5f);
    f->weights[LOST] = share * (1 - full_chance);
    f->weights[FILLED] = share * full_chance;
}

static void mix(Filter *f, float seconds, int opens)
{
    float(*P)[N_STATES] = f->P[TRIAL];
    const float turnover = seconds / (seconds + MONTH);
    if (f->weights[LOST] > SETTLED) {
        blend(f, STEADY, LOST, f->weights[LOST]);
        f->weights[LOST] = 0;
    }
    for (int slot = 0; slot < N_HYPOTHESES; slot++)
        f->weights[slot] *= 1 - turnover;
    for (int slot = 0; slot < FILLED; slot++) {
        float chance = opens ? 1 : turnover;
        copy(f, TRIAL, MERGED);
        if (slot == STEADY) {
            chance = turnover;
        } else if (slot == NEW_OFFSET) {
            chance *= c.offset_odds;
            P[OFFSET][OFFSET] += square(c.offset_jump);
        } else if (slot == NEW_CAPACITY) {
            chance *= c.capacity_odds;
            const float jump = opens ? c.capacity_jump : c.pack_jump;
            P[FADE][FADE] += square(jump * (1 + f->x[TRIAL][FADE]));
        } else if (slot == NEW_CIRCUIT) {
            chance *= c.circuit_odds;
            P[GROWTH][GROWTH] += square(c.growth_jump);
            P[BEND][BEND] += square(c.bend_jump);
        } else {
            chance = c.lost_odds * seconds / (seconds + f->history.age.high);
            P[SOC][SOC] += UNIFORM_VARIANCE;
        }
        blend(f, slot, TRIAL, chance);
    }
}

static void weigh_rest(Filter *f, float current)
{
    static const float H[N_STATES] = {0, 1, 0, 0, 0, 0, 0, 0, 0};
    const float usual = c.usual_current / c.capacity;
    for (int slot = 0; slot < N_HYPOTHESES; slot++) {
        copy(f, TRIAL, slot);
        const float miss = current / c.capacity - f->x[slot][OFFSET];
        const float density = expf(correct(f, TRIAL, H, miss, square(c.rest_std), NORMAL));
        blend(f, slot, TRIAL, f->weights[slot] * c.rest_odds * square(usual) * density);
    }
    merge(f);
}

static void constrain(Filter *f, int slot)
{
    float *x = f->x[slot];
    x[SOC] = clip(x[SOC], bounds.empty, bounds.full);
    x[FADE] = clip(x[FADE], -0.8f, 9);
    x[GROWTH] = most(x[GROWTH], -0.9f - c.growth_per_fade * x[FADE]);
}
