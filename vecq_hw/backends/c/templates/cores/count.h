/* Measures stack, and counts instructions under QEMU's `-icount shift=0`, where each takes 1 ns. */
#ifndef VQ_COUNT_H
#define VQ_COUNT_H

#include <stdint.h>

#if defined(__riscv)
#define VQ_TICKS (*(volatile uint32_t *)0x0200bff8) /* the virt board's mtime */
#elif __ARM_ARCH_PROFILE == 'A'
#define VQ_TICKS vq_generic_timer()
static inline uint32_t vq_generic_timer(void)
{
    uint64_t ticks;
#if defined(__aarch64__)
    __asm__ volatile("mrs %0, cntvct_el0" : "=r"(ticks) : : "memory");
#else
    __asm__ volatile("mrrc p15, 1, %Q0, %R0, c14" : "=r"(ticks) : : "memory");
#endif
    return (uint32_t)ticks;
}
#elif defined(__ARM_ARCH_8M_MAIN__)
#define VQ_TICKS (*(volatile uint32_t *)0x49302018) /* the MPS3's counter */
#else
#define VQ_TICKS (*(volatile uint32_t *)0x40028018) /* the MPS2's counter */
#endif

#define VQ_PAINT 0xc0dec0deu
#define VQ_PAINTED_WORDS 2048

static inline __attribute__((always_inline)) volatile uint32_t *vq_stack_top(void)
{
    volatile uint32_t *top;
#if defined(__riscv)
    __asm__ volatile("mv %0, sp" : "=r"(top));
#else
    __asm__ volatile("mov %0, sp" : "=r"(top));
#endif
    return top;
}

/* The length of a tick comes from timing a loop of two million instructions. */
static inline unsigned long vq_instructions(uint32_t ticks)
{
    static uint32_t known;
    if (!known) {
        uint32_t turns = 1000000;
        known = VQ_TICKS;
#if defined(__riscv)
        __asm__ volatile("1: addi %0, %0, -1\n\tbnez %0, 1b" : "+r"(turns) : : "memory");
#elif defined(__aarch64__)
        __asm__ volatile("1: subs %w0, %w0, 1\n\tb.ne 1b" : "+r"(turns) : : "cc", "memory");
#else
        __asm__ volatile(".syntax unified\n1: subs %0, #1\n\tbne 1b"
                         : "+l"(turns)
                         :
                         : "cc", "memory");
#endif
        known = VQ_TICKS - known;
    }
    return (unsigned long)(((uint64_t)ticks * 2000000u + known / 2u) / known);
}

#endif
