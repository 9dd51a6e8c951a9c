/* vq_multiply_run of vq_scalar.h for four pixels on the Cortex-M0, M0+ and M23.
 *
 * Most of their instructions reach only eight registers, and compilers make poor use of the others,
 * or none under -Os. So this saves and uses them itself:
 *
 *     r0 inputs    r1 codes    r2, r3 two inputs    r4, r5 codes    r6 mask    r7 shift
 *     r8 to r11 sums    ip the end of the codes    lr the vq_thumb1_run
 */
#ifndef VQ_THUMB1_H
#define VQ_THUMB1_H

#include "vq_target.h"

typedef struct {
    const vq_word *inputs;
    const uint8_t *row;
    uint32_t count, mask, shift, bits, row_bytes;
    vq_word *sums;
    const vq_word *last;
} vq_thumb1_run;

#define VQ_TWO_PRODUCTS(codes, a, b) \
    "ldmia r0!, {r2, r3}; muls r2, " codes "; add " a ", r2; muls r3, " codes "; add " b ", r3;"
#define VQ_FOUR_PRODUCTS(codes) \
    VQ_TWO_PRODUCTS(codes, "r8", "r9") VQ_TWO_PRODUCTS(codes, "r10", "r11")

/* One word of codes in one, two and four lanes. */
#define VQ_BYTE(i) "ldrb r4, [r1, #" #i "];" VQ_FOUR_PRODUCTS("r4")
#define VQ_WORD_1 VQ_BYTE(0) VQ_BYTE(1) VQ_BYTE(2) VQ_BYTE(3) "adds r1, #4;"
#define VQ_WORD_4 "ldmia r1!, {r5}; lsrs r5, r7; ands r5, r6;" VQ_FOUR_PRODUCTS("r5")
#define VQ_WORD_2                                                                 \
    "ldmia r1!, {r5}; lsrs r5, r7; lsrs r4, r5, #8; ands r5, r6;" VQ_FOUR_PRODUCTS("r5") \
    "ands r4, r6;" VQ_FOUR_PRODUCTS("r4")

/* Four 16-bit codes. */
#define VQ_HALF(i) "ldrh r4, [r1, #2 * " #i "];" VQ_FOUR_PRODUCTS("r4")
#define VQ_HALVES VQ_HALF(0) VQ_HALF(1) VQ_HALF(2) VQ_HALF(3) "adds r1, #8;"

#define VQ_ADD_SUM(sum, down) \
    "mov r3, " sum ";" down "ldr r4, [r0]; adds r4, r3; str r4, [r0]; adds r0, r5;"

/* clang-format off */
#define VQ_RUN_IN_ASSEMBLY(run, words, down)                                                    \
    do {                                                                                        \
        register vq_thumb1_run *r0 __asm__("r0") = run;                                         \
        __asm__ volatile(                                                                       \
            ".syntax unified\n"                                                                 \
            "push {r4-r7, lr}; mov r4, r8; mov r5, r9; mov r6, r10; mov r7, r11; push {r4-r7};" \
            "mov lr, r0; ldr r6, [r0, #12]; ldr r7, [r0, #16]; movs r2, r0\n"                   \
            "1: ldmia r2!, {r0, r1, r3}; adds r3, r1; mov ip, r3;"                              \
            "movs r3, #0; mov r8, r3; mov r9, r3; mov r10, r3; mov r11, r3\n"                   \
            "2:" words "cmp r1, ip; beq 3f; b 2b\n"                                             \
            "3: mov r2, lr; ldr r0, [r2, #28]; adds r1, r0, #4; str r1, [r2, #28];"             \
            "movs r5, %1; lsls r5, r5, #2;" /* a row of sums */                                \
            VQ_ADD_SUM("r8", down) VQ_ADD_SUM("r9", down)                                       \
            VQ_ADD_SUM("r10", down) VQ_ADD_SUM("r11", down)                                     \
            "ldr r3, [r2, #20]; adds r7, r3; cmp r7, #8; bne 4f;" /* VQ_NEXT_CHANNEL */         \
            "movs r7, #0; ldr r3, [r2, #4]; ldr r4, [r2, #24]; adds r3, r4; str r3, [r2, #4]\n" \
            "4: ldr r3, [r2, #32]; cmp r1, r3; beq 5f; b 1b\n"                                  \
            "5: pop {r4-r7}; mov r8, r4; mov r9, r5; mov r10, r6; mov r11, r7;"                 \
            "pop {r4-r7}; pop {r1}; mov lr, r1"                                                 \
            : "+l"(r0) : "n"(VQ_SUMS) : "r1", "r2", "r3", "ip", "cc", "memory");                \
    } while (0)
/* clang-format on */

#if VQ_THUMB1 && defined(__GNUC__)
VQ_INLINE void vq_multiply_in_thumb1(vq_thumb1_run *run, int32_t lanes, int32_t words)
{
    if (lanes == 1) VQ_RUN_IN_ASSEMBLY(run, VQ_WORD_1, "");
    else if (lanes == 4) VQ_RUN_IN_ASSEMBLY(run, VQ_WORD_4, "lsrs r3, r3, #24;");
    else if (words == 1) VQ_RUN_IN_ASSEMBLY(run, VQ_WORD_2, "lsrs r3, r3, #16;");
    else VQ_RUN_IN_ASSEMBLY(run, VQ_WORD_2 VQ_WORD_2 VQ_WORD_2 VQ_WORD_2, "lsrs r3, r3, #16;");
}
#endif

#endif
