/* A thread and the helpers that share its work.
 *
 * Each helper waits for its own part, which keeps its data in one core's cache from step to step.
 * The leader takes any part that nobody has begun, so a helper that starts late, or that the
 * system has put aside, holds up nothing.
 */
#ifndef VQ_TEAM_H
#define VQ_TEAM_H

#include "vq_helpers.h"

typedef struct {
    ptrdiff_t size;
    uint8_t *scratch;
    ptrdiff_t scratch_bytes;       /* of each member */
    helper *helpers[MOST_THREADS]; /* the first stands for the leader */
} team;

/* The team has as many of the `wanted` members as the system gives. */
static void gather_team(team *t, ptrdiff_t wanted, uint8_t *scratch, ptrdiff_t scratch_bytes)
{
    t->size = 1, t->scratch = scratch, t->scratch_bytes = scratch_bytes;
    while (t->size < wanted && (t->helpers[t->size] = hire())) t->size++;
}

static void dismiss_team(const team *t)
{
    for (ptrdiff_t i = 1; i < t->size; i++) set_state(t->helpers[i], FREE);
}

/* Run the kernel in up to `parts` parts, and return when all are done. */
static void share(const team *t, kernel *run, const job *j, ptrdiff_t parts)
{
    static const struct timespec nap = {0, 50000};
    helper *const *h = t->helpers;
    parts = least(parts, t->size);
    for (ptrdiff_t i = 1; i < parts; i++)
        offer(h[i], run, j, (portion){i, parts, t->scratch + i * t->scratch_bytes});
    run(j, (portion){0, parts, t->scratch});
    for (ptrdiff_t i = 1; i < parts; i++)
        if (state_of(h[i]) == OFFERED) take_part(h[i]);
    const int64_t since = nanoseconds();
    for (ptrdiff_t i = 1; i < parts; i++)
        while (state_of(h[i]) != HIRED)
            if (!wait_a_little(since)) nanosleep(&nap, NULL);
}

#endif
