/* ---- Dense layers, as in neural/_modules.py ---- */

static float activate(int activation, float a)
{
    switch (activation) {
    case SELU:
        return 1.050700987f * (a > 0 ? a : 1.673263242f * expm1f(a));
    case SIGMOID:
        return 1 / (1 + expf(-a));
    case RELU:
        return most(a, 0);
    case TANH:
        return 1 - 2 / (1 + expf(2 * a));
    case SILU:
        return a / (1 + expf(-a));
    default:
        return a;
    }
}

/* `weights` has each unit's bias and then its weights, layer after layer. */
static float regress(const float *features)
{
    float units[2][WIDEST_LAYER];
    const float *below = features, *weight = weights;
    for (int layer = 0; layer < N_LAYERS; layer++) {
        float *above = units[layer % 2];
        for (int unit = 0; unit < layer_sizes[layer + 1]; unit++) {
            float total = *weight++;
            UNROLLED for (int k = 0; k < layer_sizes[layer]; k++)
                total = fused(*weight++, below[k], total);
            above[unit] = activate(activations[layer], total);
        }
        below = above;
    }
    return below[0];
}
