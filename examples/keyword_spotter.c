/* Runs the keyword spotter as a firmware would: one frame per call, with the state fed back.
 * It reads recordings of argv[1] frames from standard input as floats, and writes their scores. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "spotter.h"

static spotter_arena arena;
static int8_t state[SPOTTER_INPUT1_SIZE];

static void hear(const float *features, float *scores)
{
    int8_t frame[SPOTTER_INPUT0_SIZE], next[SPOTTER_OUTPUT1_SIZE];
    SCORE_TYPE sums[SPOTTER_OUTPUT0_SIZE]; /* the type that spotter.h gives output0 */

    spotter_encode_input0(features, frame);
    spotter_run(frame, state, sums, next, &arena);
    memcpy(state, next, sizeof state);
    spotter_decode_output0(sums, scores);
}

int main(int argc, char **argv)
{
    float features[SPOTTER_INPUT0_SIZE], scores[SPOTTER_OUTPUT0_SIZE];
    const long frames = argc > 1 ? atol(argv[1]) : 1;

    for (long heard = 1; fread(features, sizeof features, 1, stdin) == 1; heard++) {
        hear(features, scores);
        if (heard % frames == 0) {
            fwrite(scores, sizeof scores, 1, stdout);
            memset(state, 0, sizeof state); /* the code 0 is the state 0 */
        }
    }
    return 0;
}
