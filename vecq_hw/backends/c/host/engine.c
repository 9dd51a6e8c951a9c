/* The host engine: it runs any model from a table of steps, so one build serves them all.
 *
 * Threads take batches of samples through the whole model, each in its own arena. With fewer
 * samples than threads, they share each large convolution instead. They live only within a call,
 * so the engine holds no state, and is safe under fork and for callers' own threads.
 */
#include <pthread.h>
#include <stdlib.h>

#define VQ_CHUNK 128
#include "../kernels/vq_edges.h"
#include "../kernels/vq_layers.h"
#include "../kernels/vq_matmul.h"
#include "vq_gemm.h"

enum {
    VQ_RUN_LOOP, VQ_RUN_GEMM, VQ_RUN_COPY, VQ_RUN_FILL, VQ_RUN_ADD, VQ_RUN_MUL, VQ_RUN_POOL,
    VQ_RUN_RESAMPLE, VQ_RUN_SHUFFLE, VQ_RUN_EMBEDDING, VQ_RUN_MATMUL
};
enum { ARENA = -1, MAX_THREADS = 256 };
enum { DONE, UNUSUAL_INPUT, NO_MEMORY };

/* A thread costs about as much to start as this many multiply-adds. */
#define THREAD_WORK 30000000

typedef struct {
    int64_t port;         /* a graph input or output by number, or ARENA */
    int64_t offset, size; /* in the arena of one sample; of one sample */
    int64_t start, advance;
} operand;

typedef struct {
    int32_t kernel;
    int32_t repeats, length; /* VQ_RUN_LOOP: so many times over so many of the next steps */
    const void *params;
    operand a, b, y;
} step;

typedef struct {
    const step *steps;
    const vq_encode_params *edges;
    const int64_t *port_bytes;
    int32_t length, inputs, ports, batch;
    int64_t arena_bytes, plane_bytes; /* for each sample */
    int64_t panel_bytes;              /* for each thread */
    int64_t work;                     /* of a sample, in multiply-adds */
} program;

typedef struct {
    const program *model;
    char *const *ports;
    int floats;              /* the inputs still need their edges */
    ptrdiff_t count, batch;  /* samples in all, and at a time */
    ptrdiff_t layer_threads; /* that share one convolution */
    ptrdiff_t next;          /* the first sample not yet taken */
    int64_t *excess;         /* for each input: 4 * clipped - non-zero values */
    int status;
} call;

typedef struct {
    const call *call;
    ptrdiff_t samples;
    char **ports, *arena;
    uint8_t *planes, *panels;
} batch;

typedef void task(void *context, ptrdiff_t part, ptrdiff_t parts);

typedef struct {
    task *run;
    void *context;
    ptrdiff_t part, parts;
    pthread_t thread;
} helper;

static void *start_helper(void *argument)
{
    const helper *h = argument;
    tiles_begin();
    h->run(h->context, h->part, h->parts);
    tiles_end();
    return NULL;
}

/* The caller does the parts for which the system gives no thread. */
static void in_parallel(task *run, void *context, ptrdiff_t parts)
{
    helper helpers[MAX_THREADS];
    ptrdiff_t started = 1;
    for (; started < parts; started++) {
        helper *h = &helpers[started];
        *h = (helper){.run = run, .context = context, .part = started, .parts = parts};
        if (pthread_create(&h->thread, NULL, start_helper, h)) break;
    }
    run(context, 0, parts);
    for (ptrdiff_t part = started; part < parts; part++) run(context, part, parts);
    while (--started) pthread_join(helpers[started].thread, NULL);
}

static ptrdiff_t threads_for(double work, ptrdiff_t limit)
{
    const double worth = work / THREAD_WORK;
    return worth < 1 ? 1 : worth < (double)limit ? (ptrdiff_t)worth : limit;
}

typedef struct {
    gemm_job job;
    const batch *batch;
} shared_gemm;

static void gemm_task(void *context, ptrdiff_t part, ptrdiff_t parts)
{
    const shared_gemm *g = context;
    gemm_share(&g->job, part, parts, g->batch->panels + part * g->batch->call->model->panel_bytes);
}

static void run_gemm(const batch *b, const vq_gemm_params *p, const void *x, char *y,
                     ptrdiff_t y_bytes)
{
    shared_gemm g = {{p, b->samples, b->planes, y, y_bytes}, b};
    /* Few rows cost as much as a tile, and an output as much as a hundred multiply-adds. */
    const double work = (double)(b->samples * p->rows + TILE / 2) * p->channels * (p->depth + 100);
    split_planes(&g.job, x);
    in_parallel(gemm_task, &g, threads_for(work, b->call->layer_threads));
}

static char *locate(const batch *b, const operand *o, ptrdiff_t time)
{
    char *base = o->port == ARENA ? b->arena + o->offset * b->call->batch : b->ports[o->port];
    return base + o->start + o->advance * time;
}

static void run_steps(const batch *b, const step *s, int32_t length, ptrdiff_t time)
{
    for (const step *end = s + length; s < end; s += 1 + s->length) {
        char *x = locate(b, &s->a, time), *other = locate(b, &s->b, time),
             *y = locate(b, &s->y, time);
        if (s->kernel == VQ_RUN_LOOP) {
            for (ptrdiff_t t = 0; t < s->repeats; t++) run_steps(b, s + 1, s->length, t);
        } else if (s->kernel == VQ_RUN_GEMM) {
            run_gemm(b, s->params, x, y, s->y.size);
        } else {
            for (ptrdiff_t i = 0; i < b->samples;
                 i++, x += s->a.size, other += s->b.size, y += s->y.size) {
                switch (s->kernel) {
                case VQ_RUN_COPY: vq_copy(s->params, x, y); break;
                case VQ_RUN_FILL: vq_fill(s->params, y); break;
                case VQ_RUN_ADD: vq_add(s->params, x, other, y); break;
                case VQ_RUN_MUL: vq_mul(s->params, x, other, y); break;
                case VQ_RUN_MATMUL: vq_matmul(s->params, x, other, y); break;
                case VQ_RUN_POOL: vq_pool(s->params, x, y); break;
                case VQ_RUN_RESAMPLE: vq_resample(s->params, x, y); break;
                case VQ_RUN_SHUFFLE: vq_shuffle(s->params, x, y); break;
                default: vq_embedding(s->params, x, y); break;
                }
            }
        }
    }
}

/* Quantize the batch from sample `first` on into `codes`, and point the input ports there. */
static int encode_inputs(call *c, batch *b, ptrdiff_t first, char *codes)
{
    for (int32_t port = 0; port < c->model->inputs; port++) {
        const vq_encode_params *edge = &c->model->edges[port];
        const ptrdiff_t size = (ptrdiff_t)edge->pixels * edge->channels,
                        bytes = c->model->port_bytes[port];
        const float *x = (const float *)c->ports[port] + first * size;
        int64_t excess = 0;
        for (ptrdiff_t i = 0; i < b->samples; i++, x += size) {
            const int32_t clipped = vq_encode(edge, x, codes + i * bytes);
            int32_t nonzero = 0;
            if (clipped < 0) return 0;
            for (ptrdiff_t j = 0; j < size; j++) nonzero += x[j] != 0.0f;
            excess += 4 * (int64_t)clipped - nonzero;
        }
        __atomic_add_fetch(&c->excess[port], excess, __ATOMIC_RELAXED);
        b->ports[port] = codes;
        codes += (bytes + 7) / 8 * 8 * b->samples;
    }
    return 1;
}

static void batch_task(void *context, ptrdiff_t part, ptrdiff_t parts)
{
    call *c = context;
    const program *m = c->model;
    ptrdiff_t code_bytes = 0;
    (void)part, (void)parts;
    for (int32_t port = 0; c->floats && port < m->inputs; port++)
        code_bytes += (m->port_bytes[port] + 7) / 8 * 8;
    const ptrdiff_t panels = m->panel_bytes * c->layer_threads, arena = m->arena_bytes * c->batch;
    const ptrdiff_t codes = code_bytes * c->batch, planes = m->plane_bytes * c->batch + SLACK;
    char *memory = malloc((size_t)(64 + panels + arena + codes + planes)), *ports[m->ports];
    if (!memory) {
        __atomic_store_n(&c->status, NO_MEMORY, __ATOMIC_RELAXED);
        return;
    }
    char *aligned = memory + (-(uintptr_t)memory & 63);
    batch b = {c,
               0,
               ports,
               aligned + panels,
               (uint8_t *)aligned + panels + arena + codes,
               (uint8_t *)aligned};
    for (ptrdiff_t first;
         (first = __atomic_fetch_add(&c->next, c->batch, __ATOMIC_RELAXED)) < c->count;) {
        b.samples = c->count - first < c->batch ? c->count - first : c->batch;
        for (int32_t port = c->floats ? m->inputs : 0; port < m->ports; port++) {
            ports[port] = c->ports[port] + first * m->port_bytes[port];
        }
        if (c->floats && !encode_inputs(c, &b, first, b.arena + arena)) {
            __atomic_store_n(&c->status, UNUSUAL_INPUT, __ATOMIC_RELAXED);
            break;
        }
        run_steps(&b, m->steps, m->length, 0);
    }
    free(memory);
}

int vq_run(const program *model, char *const *ports, int64_t count, int64_t threads, int floats);

/* Run `count` samples, at least one. */
int vq_run(const program *model, char *const *ports, int64_t count, int64_t threads, int floats)
{
    int64_t excess[model->ports];
    call c = {model, ports, floats, count, 0, 1, 0, excess, DONE};
    memset(excess, 0, sizeof excess);
    threads = threads_for((double)model->work * (double)count,
                          threads < MAX_THREADS ? threads : MAX_THREADS);
    const ptrdiff_t workers = count < threads ? count : threads;
    const ptrdiff_t batches =
        ((count + model->batch - 1) / model->batch + workers - 1) / workers * workers;
    c.batch = (count + batches - 1) / batches;
    c.layer_threads = threads / workers;
    tiles_begin();
    in_parallel(batch_task, &c, workers);
    tiles_end();
    for (int32_t port = 0; port < model->inputs && c.status == DONE; port++) {
        if (excess[port] > 0) c.status = UNUSUAL_INPUT;
    }
    return c.status;
}
