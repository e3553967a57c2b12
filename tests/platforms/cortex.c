/* Firmware that runs the self-test, and prints its result and the sizes of the state. */
#include "Mill.h"

enum { WRITE_TEXT = 0x04, EXIT = 0x18, FINISHED = 0x20026 };

/* Semihosting: the emulator does the operation in r0 with the argument in r1. */
static void ask_host(int operation, const void *argument)
{
    register int r0 __asm__("r0") = operation;
    register const void *r1 __asm__("r1") = argument;

    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
}

static void print(unsigned number)
{
    char digits[12] = {[10] = ' '}, *first = &digits[10];

    do {
        *--first = (char)('0' + number % 10);
    } while (number /= 10);
    ask_host(WRITE_TEXT, first);
}

static __attribute__((noinline)) int self_test(void)
{
#ifdef WITHOUT_SENSOR
    return 0;
#else
    static Mill_state state;
    int passed = Mill_self_test(&state);

    Mill_lab(&state, 0, 0.0f, 0.0f); /* so that it counts towards the flash */
    return passed;
#endif
}

void reset(void)
{
    *(volatile unsigned *)0xE000ED88 |= 0xFu << 20; /* switch the floating-point unit on */
    __asm__ volatile("dsb\n isb" ::: "memory");
    print((unsigned)self_test());
    print(sizeof(Mill_state));
    print(sizeof(Mill_retained));
    ask_host(EXIT, (void *)FINISHED);
}

extern char stack_top;
__attribute__((section(".vectors"), used)) static void *const vectors[] = {&stack_top, reset};
