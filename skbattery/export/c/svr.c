/* ---- A sum of Gaussian kernels, as in _kernel.py ---- */

static float regress(const float *features)
{
    /* Large weights of both signs cancel. Each kernel is taken less 1, which keeps more
     * of its digits, and the intercept makes up for that. */
    Sum total = {svr.intercept, 0};
    const float *centre = centres;
    for (int vector = 0; vector < N_VECTORS; vector++) {
        float distance = 0;
        for (int k = 0; k < N_FEATURES; k++)
            distance += square(features[k] - *centre++);
        add(&total, weights[vector] * expm1f(-svr.gamma * distance));
    }
    return total.high;
}
