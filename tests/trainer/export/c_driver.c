/* Reads the calls of rig.py, and prints what the exported C shows after each. */
#include <stdio.h>
#include <string.h>

#include "Mill.h"

int main(void)
{
    Mill_state state;
    float inputs[Mill_INPUTS], estimates[Mill_TARGETS], elapsed, off, running, result, age;
    int repeats, target, worst = 0;

    memset(&state, 0xA5, sizeof state);
    if (!Mill_self_test(&state)) {
        return 3;
    }
    memset(&state, 0xFF, sizeof state);
    Mill_init(&state);
    while (scanf("%d %f %f %f %d %f %f", &repeats, &elapsed, &off, &running, &target, &result, &age) == 7) {
        long largest = 0;

        for (int i = 0; i < Mill_INPUTS; i++) {
            if (scanf("%f", &inputs[i]) != 1) {
                return 2;
            }
        }
        if (off == off) {
            Mill_retained saved = state.retained;

            memset(&state, 0xFF, sizeof state);
            Mill_resume(&state, &saved, off);
        }
#ifdef HAS_RUNNING_TAG
        Mill_running(&state, running);
#endif
        while (repeats--) {
            worst = Mill_step(&state, inputs, elapsed, estimates);
        }
        Mill_lab(&state, target, result, age);
        for (int t = 0; t < Mill_TARGETS; t++) {
            printf("%.9g %.9g %ld %ld %ld ", (double)estimates[t], (double)state.margin[t],
                   state.quality[t], state.reason[t], state.lab_status[t]);
            largest = state.quality[t] > largest ? state.quality[t] : largest;
        }
        puts("");
        if (worst != largest) {
            return 4;
        }
    }
    return 0;
}
