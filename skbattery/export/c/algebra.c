/* ---- One Kalman filter of the bank, as in _filter/_algebra.py ---- */

#define NORMAL 100.0f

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
