/* ---- Trailing and exponential means, as in preprocessing/_rolling.py ----
 *
 * A window keeps its readings in a ring of slots. Those that come faster than the ring has
 * room for share a slot, and are taken as alike when they leave the window.
 */

typedef NAME_slot Slot;
typedef NAME_window Window;

enum { N_AVERAGED = NAME_N_AVERAGED, N_SLOTS = NAME_N_SLOTS };

static void empty_slot(Slot *slot)
{
    slot->seconds = slot->n_readings = 0;
    for (int k = 0; k < N_AVERAGED; k++)
        slot->areas[k] = 0;
}

static void count_slot(Window *window, const Slot *slot, float times)
{
    add(&window->seconds, times * slot->seconds);
    for (int k = 0; k < N_AVERAGED; k++)
        add(&window->areas[k], times * slot->areas[k]);
    window->n_closed += times;
}

static void empty_window(Window *window)
{
    empty_slot(&window->open);
    set(&window->seconds, 0);
    for (int k = 0; k < N_AVERAGED; k++)
        set(&window->areas[k], 0);
    window->oldest = window->n_closed = 0;
}

static void push(Window *window, float length, float step, const float *apart)
{
    Slot *open = &window->open;
    open->seconds += step;
    open->n_readings += 1;
    for (int k = 0; k < N_AVERAGED; k++)
        open->areas[k] += apart[k] * step;
    if (open->seconds >= length / (N_SLOTS - 4)) {
        window->closed[(int)(window->oldest + window->n_closed) % N_SLOTS] = *open;
        count_slot(window, open, 1);
        empty_slot(open);
    }
}

/* A reading leaves the window once `length` has passed since it was taken. */
static void trailing_means(Window *window, float length, const float *origins, float *means)
{
    const Slot *oldest = &window->closed[(int)window->oldest];
    float gone = 0; /* the share of the oldest slot's readings that has left */
    while (window->n_closed > 0) {
        const float past = (window->seconds.high - length * 0.999999f) + window->open.seconds;
        gone = most(floorf(past / oldest->seconds * oldest->n_readings), 0) / oldest->n_readings;
        if (gone < 1 || (window->n_closed == 1 && window->open.seconds == 0))
            break;
        count_slot(window, oldest, -1);
        window->oldest = (float)(((int)window->oldest + 1) % N_SLOTS);
        oldest = &window->closed[(int)window->oldest];
        gone = 0;
    }
    gone = gone < 1 ? gone : 0; /* one step that is far longer than the window */
    const float seconds = window->seconds.high + window->open.seconds - gone * oldest->seconds;
    for (int k = 0; k < N_AVERAGED; k++) {
        const float area = window->areas[k].high + window->open.areas[k] - gone * oldest->areas[k];
        means[k] = origins[k] + area / seconds;
    }
}

/* Append the means to the signals, with which `features` begins. */
static void compute_features(Memory *memory, float step, float *features)
{
    const int opens = isnan(step) || advance_clock(step, &memory->usual_step);
    const int is_second = !opens && step > 0 && memory->has_stepped == 0;
    float apart[N_AVERAGED], none[N_AVERAGED], *means = features + N_SIGNALS;
    if (opens || is_second)
        memory->has_stepped = (float)is_second;
    for (int k = 0; k < N_AVERAGED; k++) {
        if (opens)
            memory->origins[k] = features[averaged[k]];
        apart[k] = features[averaged[k]] - memory->origins[k];
        none[k] = 0;
    }

    for (int w = 0; w < N_WINDOWS; w++, means += N_AVERAGED) {
        Window *window = &memory->windows[w];
        if (memory->has_stepped == 0) {
            for (int k = 0; k < N_AVERAGED; k++)
                means[k] = features[averaged[k]];
            continue;
        }
        if (is_second) { /* the first reading has no step of its own, and borrows this one */
            empty_window(window);
            push(window, window_lengths[w], step, none);
        }
        if (step > 0)
            push(window, window_lengths[w], step, apart);
        trailing_means(window, window_lengths[w], memory->origins, means);
    }

    Sum *mean = memory->exponential_means;
    for (int e = 0; e < N_EXPONENTIALS; e++) {
        const float gain = opens ? 0 : loss_in(step / time_constants[e]);
        for (int k = 0; k < N_AVERAGED; k++, mean++) {
            if (opens)
                set(mean, features[averaged[k]]);
            add(mean, gain * (features[averaged[k]] - mean->high));
            *means++ = mean->high;
        }
    }
}

static float take_reading(Memory *memory, Reading *reading)
{
    const float all[] = {reading->voltage, reading->current, reading->temperature};
    float features[N_FEATURES];
    for (int k = 0; k < N_SIGNALS; k++)
        features[k] = all[signals[k]];
    compute_features(memory, reading->step, features);
    for (int k = 0; k < N_FEATURES; k++)
        features[k] = (features[k] - feature_mean[k]) / feature_scale[k];
    return most(regress(features), target.lowest) * target.scale + target.offset;
}
