/* Times the exported policy on the runs in standard input: for each, its length, then its rows.
 * Prints the nanoseconds of each step, the reading of the clock included. */

#define _POSIX_C_SOURCE 199309L
#include <stdio.h>
#include <time.h>

#include "dcv_policy.h"

int main(void)
{
    static double y[10000][DCV_POLICY_N_Y], taken[10000];
    double u[DCV_POLICY_N_U];
    int steps;
    while (scanf("%d", &steps) == 1) {
        dcv_policy_state state;
        for (int i = 0; i < steps * DCV_POLICY_N_Y; i++)
            if (scanf("%lf", &y[i / DCV_POLICY_N_Y][i % DCV_POLICY_N_Y]) != 1) return 1;
        dcv_policy_reset(&state);
        for (int k = 0; k < steps; k++) {
            struct timespec before, after;
            clock_gettime(CLOCK_MONOTONIC, &before);
            dcv_policy_step(&state, y[k], u);
            clock_gettime(CLOCK_MONOTONIC, &after);
            taken[k] = 1e9 * (after.tv_sec - before.tv_sec) + (after.tv_nsec - before.tv_nsec);
        }
        for (int k = 0; k < steps; k++) printf("%f\n", taken[k]);
    }
    return 0;
}
