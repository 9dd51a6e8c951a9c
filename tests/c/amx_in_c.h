/* AMX's instructions spelled in C, after Intel's manual, for processors that lack them. */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define __AMX_INT8__ 1

static __thread int configured;
static __thread union {
    uint8_t u[16][64];
    int8_t s[16][64];
    uint32_t sums[16][16];
} tiles[8];

static void emulated_config(const uint8_t *config)
{
    if (config[0] != 1) abort();
    for (int i = 0; i < 8; i++)
        if (config[16 + 2 * i] != 64 || config[17 + 2 * i] || config[48 + i] != 16) abort();
    configured = 1;
}

static void emulated_load(int to, const void *base, long stride)
{
    if (!configured) abort();
    for (int row = 0; row < 16; row++)
        memcpy(tiles[to].u[row], (const char *)base + row * stride, 64);
}

static void emulated_store(int from, void *base, long stride)
{
    for (int row = 0; row < 16; row++) memcpy((char *)base + row * stride, tiles[from].u[row], 64);
}

static void emulated_product(int to, int a, int b)
{
    for (int row = 0; row < 16; row++)
        for (int k = 0; k < 64; k++)
            for (int n = 0; n < 16; n++)
                tiles[to].sums[row][n] +=
                    (uint32_t)(tiles[a].u[row][k] * tiles[b].s[k / 4][4 * n + k % 4]);
}

#define _tile_loadconfig(config) emulated_config((const uint8_t *)(config))
#define _tile_release() (configured = 0)
#define _tile_loadd emulated_load
#define _tile_stream_loadd emulated_load
#define _tile_stored emulated_store
#define _tile_dpbusd emulated_product
