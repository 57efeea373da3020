/* Replays rows of the blender from standard input: level, top, both applied inputs, and the range
 * of the first. It goes on from the file "before" if there is one, and saves to "after". */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "tank.h"

#define CHECK(test) ((test) ? (void)0 : (fprintf(stderr, "failed: %s\n", #test), exit(1)))

static tank_state s, kept;
static tank_explanation why;
static unsigned char bytes[TANK_SAVED_BYTES];

static void check_that_wrong_calls_change_nothing(void)
{
    const int bad = TANK_BAD_VALUE;
    memcpy(&kept, &s, sizeof s);
    CHECK(tank_set_parameter(&s, 0, 2) == bad && tank_set_parameter(&s, 0, NAN) == bad);
    CHECK(tank_set_parameter(&s, 1, 1.5) == bad && tank_set_parameter(&s, -1, 1.5) == bad);
    CHECK(tank_hold(&s, 0, 1, 0) == bad && tank_hold(&s, 0, NAN, 1) == bad);
    CHECK(tank_hold(&s, 2, 0, 1) == bad && tank_release(&s, -1) == bad);
    CHECK(!tank_is_suspect(&s, 1) && !tank_is_held(&s, 2) && !tank_is_stuck(&s, -1));
    CHECK(tank_save(&s, bytes, sizeof bytes - 1) == bad && tank_restore(&s, bytes, sizeof bytes - 1) == bad);
    for (size_t i = 0; i < sizeof bytes; i += 1 + i / 16) {
        bytes[i] ^= 1;
        CHECK(tank_restore(&s, bytes, sizeof bytes) == bad);
        bytes[i] ^= 1;
    }
    CHECK(!memcmp(&kept, &s, sizeof s));
}

int main(void)
{
    double r[6];
    FILE *file = fopen("before", "rb");
    tank_reset(&s);
    CHECK(tank_explain(&s, &why) == TANK_BAD_VALUE);
    if (file) CHECK(!tank_restore(&s, bytes, fread(bytes, 1, sizeof bytes, file)) && !fclose(file));
    while (scanf("%lf %lf %lf %lf %lf %lf", r, r + 1, r + 2, r + 3, r + 4, r + 5) == 6) {
        tank_real y = (tank_real)r[0], applied[] = {(tank_real)r[2], (tank_real)r[3]}, u[2];
        int status;
        CHECK(isnan(r[1]) || !tank_set_parameter(&s, 0, (tank_real)r[1]));
        CHECK(!(isnan(r[4]) ? tank_release(&s, 0) : tank_hold(&s, 0, (tank_real)r[4], (tank_real)r[5])));
        CHECK(isnan(r[2]) || !tank_applied(&s, applied));
        status = tank_step(&s, &y, u);
        CHECK(!tank_explain(&s, &why));
        printf("%d %.17g %.17g %d %d %d %d ", status, u[0], u[1], tank_is_suspect(&s, 0), tank_is_held(&s, 0),
               tank_is_held(&s, 1), tank_fell_back(&s));
        printf("%.17g %.17g %.17g ", why.wanted[0], why.wanted[1], why.course[TANK_N_COURSE - 1][0]);
        printf("%.17g\n", why.limits[0].active ? why.limits[0].back_off : -1);
    }
    CHECK(!tank_save(&s, bytes, sizeof bytes));
    check_that_wrong_calls_change_nothing();
    CHECK((file = fopen("after", "wb")) && fwrite(bytes, sizeof bytes, 1, file) && !fclose(file));
    return 0;
}
