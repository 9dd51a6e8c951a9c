/* The engine's threads. A call hires them, and they sleep between calls.
 *
 * Waking a thread is much quicker than starting one, and it finds its data in its core's cache. A
 * helper that nobody has wanted for a second ends, and the child of a fork begins with none.
 */
#ifndef VQ_HELPERS_H
#define VQ_HELPERS_H

#include <pthread.h>
#include <sched.h>
#include <time.h>

#include "vq_amx.h"
#include "vq_chain.h"

#define MOST_THREADS 256
#define IDLE_SECONDS 1
/* A waiting thread spins, then offers its core to others, and then sleeps. It spins through the
 * usual wait for another part, because a core once given away is gone for milliseconds; but not
 * if the engine's own threads outnumber the cores. */
#define SPIN_NANOSECONDS 200000
#define YIELD_NANOSECONDS 1000000

typedef void kernel(const job *j, portion p);

enum { FREE, HIRED, OFFERED, TAKEN };

/* All that changes hands with a part lies in the first two cache lines. */
typedef struct {
    ALIGNED int state;
    int asleep;
    kernel *run;
    portion part;
    job job;
    ALIGNED pthread_mutex_t lock; /* for the rest */
    pthread_cond_t call;
    int alive;
    pthread_t thread;
#if defined(__linux__)
    cpu_set_t cores;
#endif
} helper;

static helper helpers[MOST_THREADS];
/* The threads that all running calls want, and the cores of the latest caller. */
static ptrdiff_t threads_at_work, usable_cores = MOST_THREADS;

static void forget_helpers(void)
{
    threads_at_work = 0;
    for (helper *h = helpers; h < helpers + MOST_THREADS; h++)
        *h = (helper){.lock = PTHREAD_MUTEX_INITIALIZER, .call = PTHREAD_COND_INITIALIZER};
}

__attribute__((constructor)) static void prepare_helpers(void)
{
    forget_helpers();
    pthread_atfork(NULL, NULL, forget_helpers);
}

VQ_INLINE int state_of(const helper *h) { return __atomic_load_n(&h->state, __ATOMIC_SEQ_CST); }

VQ_INLINE void set_state(helper *h, int state)
{
    __atomic_store_n(&h->state, state, __ATOMIC_RELEASE);
}

VQ_INLINE int change_state(helper *h, int from, int to)
{
    return __atomic_compare_exchange_n(&h->state, &from, to, 0, __ATOMIC_SEQ_CST, __ATOMIC_RELAXED);
}

VQ_INLINE void count_threads(ptrdiff_t change)
{
    __atomic_add_fetch(&threads_at_work, change, __ATOMIC_RELAXED);
}

static int64_t nanoseconds(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (int64_t)now.tv_sec * 1000000000 + now.tv_nsec;
}

/* Returns 0 once it is time to sleep instead. */
static int wait_a_little(int64_t since)
{
    const int64_t waited = nanoseconds() - since;
    const int crowded = __atomic_load_n(&threads_at_work, __ATOMIC_RELAXED) >
                        __atomic_load_n(&usable_cores, __ATOMIC_RELAXED);
    if (waited > YIELD_NANOSECONDS) return 0;
    if (crowded || waited > SPIN_NANOSECONDS) sched_yield();
#if defined(__SSE2__)
    _mm_pause();
#endif
    return 1;
}

/* Run the part that was offered, unless another thread has begun it. */
static void take_part(helper *h)
{
    if (!change_state(h, OFFERED, TAKEN)) return;
    h->run(&h->job, h->part);
    set_state(h, HIRED);
}

/* Returns 0 if the thread is to end. */
static int sleep_until_called(helper *h, int state)
{
    struct timespec limit;
    clock_gettime(CLOCK_REALTIME, &limit);
    limit.tv_sec += IDLE_SECONDS;
    pthread_mutex_lock(&h->lock);
    __atomic_store_n(&h->asleep, 1, __ATOMIC_SEQ_CST);
    const int unwanted = state_of(h) == state && pthread_cond_timedwait(&h->call, &h->lock, &limit);
    __atomic_store_n(&h->asleep, 0, __ATOMIC_RELAXED);
    const int alive = h->alive = !unwanted || state_of(h) != FREE;
    pthread_mutex_unlock(&h->lock);
    return alive;
}

static void *help(void *argument)
{
    helper *h = argument;
    int state;
    do {
        tiles_begin();
        for (int64_t since = nanoseconds(); (state = state_of(h)) != FREE;) {
            if (state == OFFERED) take_part(h), since = nanoseconds();
            else if (!wait_a_little(since)) break;
        }
        tiles_end();
    } while (sleep_until_called(h, state));
    return NULL;
}

/* Let the helper run wherever its caller may. Tying it to fewer cores is slower under load. */
static void place(helper *h, int is_new)
{
#if defined(__linux__)
    cpu_set_t cores;
    if (sched_getaffinity(0, sizeof cores, &cores)) return;
    __atomic_store_n(&usable_cores, CPU_COUNT(&cores), __ATOMIC_RELAXED);
    if (is_new || !CPU_EQUAL(&cores, &h->cores))
        pthread_setaffinity_np(h->thread, sizeof cores, &cores);
    h->cores = cores;
#else
    (void)h, (void)is_new;
#endif
}

/* The first free helper, awake; or NULL if the system gives no more threads. */
static helper *hire(void)
{
    helper *h = helpers;
    while (state_of(h) != FREE || !change_state(h, FREE, HIRED))
        if (++h == helpers + MOST_THREADS) return NULL;
    pthread_mutex_lock(&h->lock);
    const int is_new = !h->alive && !pthread_create(&h->thread, NULL, help, h);
    if (is_new) pthread_detach(h->thread);
    const int alive = h->alive |= is_new;
    if (alive) place(h, is_new);
    pthread_mutex_unlock(&h->lock);
    pthread_cond_signal(&h->call);
    if (!alive) set_state(h, FREE);
    return alive ? h : NULL;
}

static void offer(helper *h, kernel *run, const job *j, portion part)
{
    h->run = run, h->job = *j, h->part = part;
    __atomic_store_n(&h->state, OFFERED, __ATOMIC_SEQ_CST);
    if (!__atomic_load_n(&h->asleep, __ATOMIC_SEQ_CST)) return;
    pthread_mutex_lock(&h->lock); /* it now either waits, or has seen the offer */
    pthread_mutex_unlock(&h->lock);
    pthread_cond_signal(&h->call);
}

#endif
