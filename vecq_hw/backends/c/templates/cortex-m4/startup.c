/* The vector table for QEMU's Cortex-M boards. Newlib's _start does the rest. */
#include <stdint.h>
#include <stdlib.h>

void _start(void);
extern char __stack[];

static void fault(void) { _Exit(3); }

static void reset(void)
{
#if defined(__ARM_FP) || defined(__ARM_FEATURE_MVE)
    *(volatile uint32_t *)0xe000ed88 |= 0xfu << 20; /* CPACR: allow floats and vectors */
    __asm__ volatile("dsb\n\tisb" : : : "memory");
#endif
    _start();
}

__attribute__((section(".vectors"), used)) static const struct {
    char *stack;
    void (*reset)(void), (*nmi)(void), (*hard_fault)(void);
} vectors = {__stack, reset, fault, fault};
