/* The host engine: it runs any model from a table of steps, so one build serves them all.
 *
 * Workers take batches of samples through the whole model, each in its own arena. With fewer
 * samples than threads, each worker leads a team that shares its steps. The caller lends the
 * memory, and a helper serves one call at a time, so callers' threads may run the engine at once.
 */
#define VQ_CHUNK 128
#include "kernel_table.h" /* generated from kernel_table.h.j2 */
#include "vq_floats.h"
#include "vq_team.h"

enum { ARENA = -1 };
enum { DONE = 0, UNUSUAL_INPUT = -1 };
enum { FLOAT_INPUTS = 1, FLOAT_OUTPUTS = 2 };

/* In multiply-adds: what it costs to wake a thread, to hand it a part of a step, and to read one
 * float. */
#define THREAD_WORK 20000000
#define PART_WORK 400000
#define FLOAT_WORK 64

typedef struct {
    int64_t port;         /* a graph input or output by number, or ARENA */
    int64_t offset, size; /* in the arena of one sample; of one sample */
    int64_t start, advance;
} operand;

typedef struct {
    int32_t kernel;          /* a row of kernel_table, unless it is a loop */
    int32_t repeats, length; /* of a loop: so many times over so many of the next steps */
    int32_t inputs;
    int64_t work; /* of a sample, in multiply-adds */
    const void *params;
    const operand *operands; /* the output, and then the inputs */
} step;

typedef struct {
    const step *steps;
    const input_params *encoders;
    const output_params *decoders; /* optional */
    const int64_t *port_bytes;
    int32_t length, inputs, ports, batch;
    int32_t least_batch; /* that is worth reading the weights for */
    int64_t arena_bytes, plane_bytes; /* for each sample */
    int64_t scratch_bytes;            /* for each thread, beside its planes */
    int64_t work;
} program;

typedef struct {
    const program *model;
    char *const *ports;
    int floats;
    ptrdiff_t count, batch; /* samples in all, and at a time */
    ptrdiff_t team_size;
    ptrdiff_t scratch_bytes; /* of a thread */
    ptrdiff_t next;          /* the first sample not yet taken */
    input_tally *tallies;
} call;

typedef struct {
    const call *call;
    const team *team;
    ptrdiff_t samples;
    char **ports, *arena;
} batch;

static ptrdiff_t parts_for(double work, double each, ptrdiff_t limit)
{
    const double worth = work / each;
    return worth < 1 ? 1 : worth < (double)limit ? (ptrdiff_t)worth : limit;
}

static ptrdiff_t whole_lines(ptrdiff_t bytes) { return (bytes + SLACK + 63) & -64; }

/* The job's parameters are the step. */
static void run_plain(const job *j, portion part)
{
    const step *s = j->params;
    const range samples = share_of(part, j->samples, 1);
    for (ptrdiff_t i = samples.first; i < samples.end; i++) {
        const char *x[MOST_INPUTS];
        for (int32_t n = 0; n < s->inputs; n++) x[n] = j->x[n] + i * s->operands[1 + n].size;
        kernel_table[s->kernel].plain(s->params, x, j->y + i * s->operands[0].size);
    }
}

static char *locate(const batch *b, const operand *o, ptrdiff_t time)
{
    char *base = o->port == ARENA ? b->arena + o->offset * b->call->batch : b->ports[o->port];
    return base + o->start + o->advance * time;
}

static void run_shared(const batch *b, kernel *run, const job *j, int64_t work)
{
    share(b->team, run, j, parts_for((double)work * (double)j->samples, PART_WORK, MOST_THREADS));
}

static void run_steps(const batch *b, const step *s, int32_t length, ptrdiff_t time)
{
    for (const step *end = s + length; s < end; s += 1 + s->length) {
        if (s->repeats) {
            for (ptrdiff_t t = 0; t < s->repeats; t++) run_steps(b, s + 1, s->length, t);
            continue;
        }
        kernel *const own = kernel_table[s->kernel].own;
        job j = {own ? s->params : s, b->samples, {0}, locate(b, s->operands, time)};
        for (int32_t i = 0; i < s->inputs; i++) j.x[i] = locate(b, &s->operands[1 + i], time);
        run_shared(b, own ? own : run_plain, &j, s->work);
    }
}

/* Whether the port's codes are in the worker's memory, and the caller has floats. */
static int has_edge(const call *c, int32_t port)
{
    return c->floats & (port < c->model->inputs ? FLOAT_INPUTS : FLOAT_OUTPUTS);
}

/* Returns 0 if an input has a value that the edge cannot take. */
static int run_batch(const call *c, batch *b, ptrdiff_t first)
{
    const program *m = c->model;
    for (int32_t port = 0; port < m->ports; port++) {
        if (!has_edge(c, port)) b->ports[port] = c->ports[port] + first * m->port_bytes[port];
    }
    for (int32_t port = 0; port < m->inputs && has_edge(c, port); port++) {
        const ptrdiff_t size = (ptrdiff_t)m->encoders[port].planes * m->encoders[port].pixels;
        const job j = {
            &c->tallies[port], b->samples, {c->ports[port] + 4 * first * size}, b->ports[port]};
        run_shared(b, run_input, &j, size * FLOAT_WORK);
        if (__atomic_load_n(&c->tallies[port].invalid, __ATOMIC_RELAXED)) return 0;
    }
    run_steps(b, m->steps, m->length, 0);
    for (int32_t port = m->inputs; port < m->ports && has_edge(c, port); port++) {
        const output_params *edge = &m->decoders[port - m->inputs];
        float *y = (float *)c->ports[port] + first * edge->pixels * edge->channels;
        decode(edge, b->ports[port], b->samples, y);
    }
    return 1;
}

/* Divide a worker's memory into scratch, the arena and the ports. Returns its size. */
static ptrdiff_t lay_out_worker(const call *c, char *memory, batch *b)
{
    ptrdiff_t at = c->team_size * c->scratch_bytes;
    if (b) b->arena = memory + at;
    at += whole_lines(c->model->arena_bytes * c->batch);
    for (int32_t port = 0; port < c->model->ports; port++) {
        if (b) b->ports[port] = memory + at;
        if (has_edge(c, port)) at += whole_lines(c->model->port_bytes[port] * c->batch);
    }
    return at;
}

/* Batches shrink toward the end of a long call, so that the workers finish together. */
static range take_samples(call *c, ptrdiff_t workers)
{
    const ptrdiff_t unit = c->model->least_batch;
    const int shrinks = workers > 1 && c->count >= 4 * workers * unit;
    ptrdiff_t first = __atomic_load_n(&c->next, __ATOMIC_RELAXED), size;
    do {
        const ptrdiff_t left = c->count - first;
        size = shrinks ? divide_up(left, 2 * workers * unit) * unit : left;
        size = least(least(size, c->batch), left);
    } while (size && !__atomic_compare_exchange_n(&c->next, &first, first + size, 0,
                                                  __ATOMIC_RELAXED, __ATOMIC_RELAXED));
    return (range){first, first + size};
}

/* The job's parameters are the call, and the part's scratch is the worker's memory. */
static void work(const job *j, portion part)
{
    call *c = (call *)j->params;
    char *ports[c->model->ports];
    team members;
    batch b = {c, &members, 0, ports, NULL};
    lay_out_worker(c, (char *)part.scratch, &b);
    gather_team(&members, c->team_size, part.scratch, c->scratch_bytes);
    for (range taken; taken = take_samples(c, part.count), taken.first < taken.end;) {
        b.samples = taken.end - taken.first;
        if (!run_batch(c, &b, taken.first)) break;
    }
    dismiss_team(&members);
}

typedef struct {
    const program *model;
    int64_t count, threads, floats; /* at least one sample */
    char *memory;
    int64_t memory_bytes;
    char *ports[];
} request;

int64_t vq_run(const request *r);

/* Returns DONE or UNUSUAL_INPUT, or else how many bytes of memory it must be lent. */
int64_t vq_run(const request *r)
{
    const program *m = r->model;
    const ptrdiff_t count = r->count;
    const ptrdiff_t threads =
        parts_for((double)m->work * (double)count, THREAD_WORK, least(r->threads, MOST_THREADS));
    const ptrdiff_t size = least(count, threads);
    input_tally tallies[m->ports];
    call c = {m, r->ports, (int)r->floats, count, 0, threads / size, 0, 0, tallies};
    c.batch = divide_up(count, divide_up(divide_up(count, m->batch), size) * size);
    c.scratch_bytes = whole_lines(m->scratch_bytes + m->plane_bytes * c.batch);
    const ptrdiff_t each = lay_out_worker(&c, NULL, NULL);
    if (r->memory_bytes < 63 + each * size) return 63 + each * size;

    for (int32_t port = 0; port < m->inputs; port++)
        tallies[port] = (input_tally){&m->encoders[port], 0, 0};
    team workers;
    count_threads(size * c.team_size);
    gather_team(&workers, size, (uint8_t *)r->memory + (-(uintptr_t)r->memory & 63), each);
    tiles_begin();
    share(&workers, work, &(job){.params = &c}, size);
    tiles_end();
    dismiss_team(&workers);
    count_threads(-size * c.team_size);
    for (int32_t port = 0; port < m->inputs; port++) {
        const float *x = (const void *)r->ports[port];
        if (tallies[port].invalid || is_mostly_clipped(&tallies[port], x, count))
            return UNUSUAL_INPUT;
    }
    return DONE;
}
