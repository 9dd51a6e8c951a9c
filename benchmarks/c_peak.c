/* Nothing but independent 8-bit multiply-adds on registers. Returns how many it did. */
#include "host/vq_amx.h"

double spin(long turns)
{
#if defined(__AMX_INT8__)
    tiles_begin();
    for (long i = 0; i < turns; i++) {
        _tile_dpbusd(0, 4, 6);
        _tile_dpbusd(1, 4, 7);
        _tile_dpbusd(2, 5, 6);
        _tile_dpbusd(3, 5, 7);
    }
    tiles_end();
    return 4.0 * 16 * 16 * 64 * (double)turns;
#elif defined(__AVX512VNNI__)
    for (long i = 0; i < 8 * turns; i++) {
        __asm__ volatile(".irp n,16,17,18,19,20,21,22,23,24,25,26,27\n"
                         "vpdpbusd %zmm30, %zmm31, %zmm\\n\n.endr");
    }
    return 8.0 * 12 * 64 * (double)turns;
#else
    for (long i = 0; i < 8 * turns; i++) {
        __asm__ volatile(".irp n,2,3,4,5,6,7,8,9\nvpmaddubsw %ymm0, %ymm1, %ymm10\n"
                         "vpaddw %ymm10, %ymm\\n, %ymm\\n\n.endr");
    }
    return 8.0 * 8 * 32 * (double)turns;
#endif
}
