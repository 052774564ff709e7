/* Take rows of floats from stdin through an export, and write its answers to stdout.
 * The arguments are how often to go through the rows, and every which answer to write. */

#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "soc.h"

static void write_answer(const soc_state *state, float soc)
{
    float answer[8] = {soc, NAN, NAN, NAN, NAN, NAN, NAN, NAN};
#ifdef IS_FILTER
    soc_estimate estimate;
    soc_states(state, &estimate);
    answer[1] = estimate.soc_std;
    answer[2] = estimate.capacity;
    answer[3] = estimate.capacity_std;
    answer[4] = estimate.resistance;
    answer[5] = estimate.current_offset;
    soc_interval(state, 0.9f, &answer[6], &answer[7]);
#else
    (void)state;
#endif
    fwrite(answer, sizeof answer, 1, stdout);
}

int main(int argc, char **argv)
{
    static float rows[4000000][5];
    const size_t n_rows = fread(rows, sizeof *rows, sizeof rows / sizeof *rows, stdin);
    const size_t repeats = argc > 1 ? strtoul(argv[1], NULL, 10) : 1;
    const size_t every = argc > 2 ? strtoul(argv[2], NULL, 10) : 1;
    soc_state state;
    const int failed = soc_selftest(&state);
    if (failed || getchar() != EOF) {
        fprintf(stderr, failed ? "the self-test fails at row %d" : "too many rows", failed);
        return 1;
    }
    soc_init(&state);
    for (size_t k = 0; k < repeats * n_rows; k++) {
        const float *row = rows[k % n_rows];
        if (row[0] != 0 && k < n_rows)
            soc_init(&state);
        const float soc = soc_update(&state, row[1], row[2], row[3], row[4]);
        if (k % every == 0)
            write_answer(&state, soc);
    }
    return 0;
}
