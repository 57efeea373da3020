/* Uses every name of the released header. Each policy's printed.txt is what the release printed. */
#include <math.h>
#include <stdio.h>
#include "dcv_policy.h"

static dcv_policy_state s;
static dcv_policy_real y[DCV_POLICY_N_Y], u[DCV_POLICY_N_U], rest[DCV_POLICY_N_U];

static void show(int status) {
    printf("%d %.6f %.6f %d %d", status, u[0], s.last_input[0], s.filtered != 0, s.residual < 1e-6);
    for (int i = 0; i < DCV_POLICY_N_ESTIMATES; i++) printf(" %.6f", s.estimate[i]);
    printf(" %d\n", dcv_policy_applied(&s, rest));
}

int main(void) {
    const int codes[] = {DCV_POLICY_BAD_VALUE, DCV_POLICY_ROOT, DCV_POLICY_SATURATED,
        DCV_POLICY_FILTERED, DCV_POLICY_OUTSIDE_DATA, DCV_POLICY_NO_ROOT, DCV_POLICY_NO_SAFE_INPUT,
        DCV_POLICY_READING_LOST, DCV_POLICY_MODEL_MISMATCH};
    const int lost[DCV_POLICY_N_Y] = {1};
    dcv_policy_real previews[DCV_POLICY_N_PREVIEWS + 2] = {0.9, NAN};

    for (int i = 0; i < 9; i++) printf("%d ", codes[i]);
    printf("%d %g [%s]\n", (int)sizeof(dcv_policy_real), DCV_POLICY_DT, dcv_policy_time_unit);
    for (int i = 0; i < DCV_POLICY_N_Y; i++)
        printf("%s [%s]\n", dcv_policy_measurements[i][0], dcv_policy_measurements[i][1]);
    for (int i = 0; i < DCV_POLICY_N_U; i++)
        printf("%s [%s]\n", dcv_policy_inputs[i][0], dcv_policy_inputs[i][1]);
    for (int i = 0; i < DCV_POLICY_N_ESTIMATES; i++) puts(dcv_policy_estimates[i]);
#if DCV_POLICY_N_PREVIEWS
    for (int i = 0; i < DCV_POLICY_N_PREVIEWS; i++) puts(dcv_policy_previews[i]);
#endif

    dcv_policy_reset(&s);
    show(dcv_policy_step(&s, y, u));
    printf("%g %g %.6f\n", s.started, s.known, s.window[0]);
    show(dcv_policy_step_without(&s, y, lost, u));
    show(dcv_policy_step_ahead(&s, y, NULL, previews, u));
    show(dcv_policy_step_ahead(&s, y, lost, previews, u));
    y[0] = NAN;
    show(dcv_policy_step(&s, y, u));
    return 0;
}
