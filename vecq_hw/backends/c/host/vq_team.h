/* Threads that share the steps of one batch. They live only within a call.
 *
 * Each helper waits for its own part, which keeps its data in one core's cache from step to step.
 * The leader takes any part that nobody has begun, so a helper that starts late, or that the
 * system has put aside, holds up nothing.
 */
#ifndef VQ_TEAM_H
#define VQ_TEAM_H

#include <pthread.h>
#include <sched.h>

#include "vq_amx.h"
#include "vq_chain.h"

#define MOST_THREADS 256

typedef void kernel(const job *j, portion p);

enum { IDLE, OFFERED, TAKEN, DISMISSED };

typedef struct {
    ALIGNED int state;
    kernel *run;
    const job *job;
    portion part;
    pthread_t thread;
} helper;

typedef struct {
    helper *helpers; /* the first stands for the leader */
    ptrdiff_t size;
} team;

VQ_INLINE int state_of(const helper *h) { return __atomic_load_n(&h->state, __ATOMIC_ACQUIRE); }
VQ_INLINE void set_state(helper *h, int state)
{
    __atomic_store_n(&h->state, state, __ATOMIC_RELEASE);
}

/* Spin for some microseconds, and then let other threads have the core. */
VQ_INLINE void wait_a_little(unsigned *turns)
{
    if (++*turns > 500) sched_yield();
#if defined(__SSE2__)
    _mm_pause();
#endif
}

static void take_part(helper *h)
{
    int offered = OFFERED;
    if (__atomic_compare_exchange_n(&h->state, &offered, TAKEN, 0, __ATOMIC_ACQUIRE,
                                    __ATOMIC_RELAXED)) {
        h->run(h->job, h->part);
        set_state(h, IDLE);
    }
}

static void *help(void *argument)
{
    helper *h = argument;
    unsigned turns = 0;
    tiles_begin();
    for (int state; (state = state_of(h)) != DISMISSED;) {
        if (state == OFFERED) take_part(h), turns = 0;
        else wait_a_little(&turns);
    }
    tiles_end();
    return NULL;
}

/* The team shrinks to the threads that the system gives. */
static void gather_team(team *t, uint8_t *scratch, ptrdiff_t scratch_bytes)
{
    for (ptrdiff_t i = 0; i < t->size; i++) {
        helper *h = &t->helpers[i];
        *h = (helper){.state = IDLE, .part = {i, 1, scratch + i * scratch_bytes}};
        if (i && pthread_create(&h->thread, NULL, help, h)) t->size = i;
    }
}

static void dismiss_team(const team *t)
{
    for (ptrdiff_t i = 1; i < t->size; i++) set_state(&t->helpers[i], DISMISSED);
    for (ptrdiff_t i = 1; i < t->size; i++) pthread_join(t->helpers[i].thread, NULL);
}

/* Run the kernel in up to `parts` parts, and return when all are done. */
static void share(const team *t, kernel *run, const job *j, ptrdiff_t parts)
{
    helper *h = t->helpers;
    parts = least(parts, t->size);
    for (ptrdiff_t i = 1; i < parts; i++) {
        h[i].run = run, h[i].job = j, h[i].part.count = parts;
        set_state(&h[i], OFFERED);
    }
    run(j, (portion){0, parts, h->part.scratch});
    for (ptrdiff_t i = 1; i < parts; i++) take_part(&h[i]);
    unsigned turns = 0;
    for (ptrdiff_t i = 1; i < parts; i++)
        while (state_of(&h[i]) != IDLE) wait_a_little(&turns);
}

#endif
