/* Reads the calls of rig.py, and prints what the function block shows after each. */
#include <math.h>
#include <stdio.h>
#include <string.h>

#include "iec_std_lib.h"
#include "accessor.h"
#include "POUS.h"
#include "POUS.c"
#include "wiring.h"

TIME __CURRENT_TIME;
BOOL __DEBUG;
static MILL block, before;

#define WIRE(PIN, x) block.PIN.value = x; block.PIN##_VALID.value = x == x;
#define ENTER(PIN, place) block.PIN##_LAB.value = result; block.PIN##_LABAGE.value = age; \
    block.PIN##_LABNEW.value = target == place && !repeats;
#define KEEP(NAME) block.NAME = before.NAME;
#define SHOW(PIN, place) printf("%.9g %.9g %d %d %d ", \
    block.PIN##_QUALITY.value == 2 ? NAN : block.PIN.value, block.PIN##_MARGIN.value, \
    block.PIN##_QUALITY.value, block.PIN##_REASON.value, block.PIN##_LABSTATUS.value);

static void power_up(void)
{
    memset(&block, 0, sizeof block);
    MILL_init__(&block, 0);
}

int main(void)
{
    float inputs[INPUT_COUNT], elapsed, off, running, result, age;
    int repeats, target;

    power_up();
    block.SELFTEST.value = 1;
    for (int cycle = 0; cycle < 10; cycle++) {
        MILL_body__(&block);
    }
    if (!block.SELFTESTPASSED.value) {
        return 3;
    }
    power_up();
    while (scanf("%d %f %f %f %d %f %f", &repeats, &elapsed, &off, &running, &target, &result, &age) == 7) {
        for (int i = 0; i < INPUT_COUNT; i++) {
            scanf("%f", &inputs[i]);
        }
        if (off == off) {
            before = block;
            power_up();
            EACH_RETAINED(KEEP)
            block.TIMEOFF.value = off;
        }
        block.ELAPSED.value = elapsed;
        EACH_INPUT(WIRE)
        while (repeats--) {
            EACH_TARGET(ENTER)
            MILL_body__(&block);
        }
        EACH_TARGET(SHOW)
        puts("");
    }
    return 0;
}
