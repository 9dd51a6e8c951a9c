/* Which kernels this processor, this system and this compiler can run. */

enum { PLAIN, AVX2, VNNI, AMX };

int vq_best_kernels(void);
int vq_has_spare_adders(void);

#if defined(__x86_64__) && defined(__GNUC__)
#include <cpuid.h>

#if defined(__linux__) && (__GNUC__ >= 11 || __clang_major__ >= 12)
#include <sys/syscall.h>

long syscall(long number, ...);

/* Linux lets a process use the tile registers only after it has asked. */
static int amx_ready(void)
{
    enum { REQUEST_PERMISSION = 0x1023, TILE_DATA = 18, TILE_AND_INT8 = 3 << 24 };
    unsigned a, b, c, d;
    return __get_cpuid_count(7, 0, &a, &b, &c, &d) && (d & TILE_AND_INT8) == TILE_AND_INT8 &&
           syscall(SYS_arch_prctl, REQUEST_PERMISSION, TILE_DATA) == 0;
}
#else
static int amx_ready(void) { return 0; }
#endif

int vq_best_kernels(void)
{
    __builtin_cpu_init();
    if (!__builtin_cpu_supports("avx2")) return PLAIN;
    if (!(__builtin_cpu_supports("avx512vnni") && __builtin_cpu_supports("avx512bw") &&
          __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl")))
        return AVX2;
    return amx_ready() ? AMX : VNNI;
}

/* Two of Zen's four vector units multiply, and all add. */
int vq_has_spare_adders(void)
{
    __builtin_cpu_init();
    return __builtin_cpu_is("amd") != 0;
}
#else
int vq_best_kernels(void) { return PLAIN; }
int vq_has_spare_adders(void) { return 0; }
#endif
