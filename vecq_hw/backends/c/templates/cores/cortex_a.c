/* Start-up code, and what the bench needs of a C library, for a Cortex-A on QEMU's virt board. */
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

int main(void);

__attribute__((aligned(16), used)) static char stack[1 << 17];

/* Unaligned loads need normal memory, and so the MMU. One block maps the RAM to itself. */
__attribute__((aligned(4096), used)) static const uint64_t blocks[4] = {0, 0x40000701u};

/* Allow vectors, turn the MMU on, and go on in `run`. Every exception leads to `fault`. */
#if defined(__aarch64__)
__asm__(".text\n.global _start\n_start:\n"
        "ldr x0, =stack + (1 << 17)\n mov sp, x0\n"
        "adr x0, 1f\n msr vbar_el1, x0\n"
        "mov x0, 3 << 20\n msr cpacr_el1, x0\n"
        "mov x0, 0xff\n msr mair_el1, x0\n"
        "ldr x0, =0x800020\n msr tcr_el1, x0\n"
        "ldr x0, =blocks\n msr ttbr0_el1, x0\n isb\n"
        "mrs x0, sctlr_el1\n orr x0, x0, 1\n msr sctlr_el1, x0\n isb\n"
        "b run\n.ltorg\n.balign 2048\n1:.rept 16\n b fault\n.balign 128\n.endr");
#define SEMIHOSTING "hlt 0xf000"
#define FIRST "x0"
#define SECOND "x1"
#else
__asm__(".text\n.arm\n.global _start\n_start:\n"
        "ldr sp, =stack + (1 << 17)\n"
        "adr r0, 1f\n mcr p15, 0, r0, c12, c0, 0\n"
        "mov r0, #15 << 20\n mcr p15, 0, r0, c1, c0, 2\n isb\n mov r0, #1 << 30\n vmsr fpexc, r0\n"
        "mov r0, #0xff\n mcr p15, 0, r0, c10, c2, 0\n"
        "mov r0, #1 << 31\n mcr p15, 0, r0, c2, c0, 2\n"
        "ldr r0, =blocks\n mov r1, #0\n mcrr p15, 0, r0, r1, c2\n isb\n"
        "mrc p15, 0, r0, c1, c0, 0\n orr r0, r0, #1\n mcr p15, 0, r0, c1, c0, 0\n isb\n"
        "b run\n.ltorg\n.balign 32\n1:.rept 7\n nop\n.endr\n cps #0x13\n b fault");
#define SEMIHOSTING "svc 0x123456"
#define FIRST "r0"
#define SECOND "r1"
#endif

enum { WRITE_CHARACTER = 3, EXIT = 0x20, APPLICATION_ENDED = 0x20026 };

static void ask_qemu(uintptr_t request, const void *argument)
{
    register uintptr_t first __asm__(FIRST) = request;
    register const void *second __asm__(SECOND) = argument;
    __asm__ volatile(SEMIHOSTING : "+r"(first) : "r"(second) : "memory");
}

static void end(int status)
{
    const uintptr_t ending[2] = {APPLICATION_ENDED, (uintptr_t)status};
    ask_qemu(EXIT, ending);
}

__attribute__((used)) static void run(void) { end(main()); }
__attribute__((used)) static void fault(void) { end(3); }

static void put(char character) { ask_qemu(WRITE_CHARACTER, &character); }

static void put_number(unsigned long number)
{
    if (number >= 10) put_number(number / 10);
    put((char)('0' + number % 10));
}

/* It knows %s, and %d, %ld and %lu of numbers that are not negative. */
int printf(const char *format, ...)
{
    va_list values;
    va_start(values, format);
    for (; *format; format++) {
        if (*format != '%') put(*format);
        else if (*++format == 'l') format++, put_number(va_arg(values, unsigned long));
        else if (*format == 'd') put_number(va_arg(values, unsigned));
        else
            for (const char *text = va_arg(values, const char *); *text; text++) put(*text);
    }
    va_end(values);
    return 0;
}

/* Volatile, or the compiler would turn these loops into calls to themselves. */
void *memset(void *to, int value, size_t n)
{
    while (n--) ((volatile char *)to)[n] = (char)value;
    return to;
}

void *memmove(void *to, const void *from, size_t n)
{
    const int backwards = (uintptr_t)to > (uintptr_t)from;
    for (size_t i = 0; i < n; i++) {
        const size_t at = backwards ? n - 1 - i : i;
        ((volatile char *)to)[at] = ((const char *)from)[at];
    }
    return to;
}

void *memcpy(void *to, const void *from, size_t n) { return memmove(to, from, n); }
