/* Runs a grid of blocks. The threads of a block are fibres if they wait for each other. Blocks of one
   warp may run several at a time, as they do on a card. */
#define _GNU_SOURCE
#include <math.h>
#include <string.h>
#include <sys/mman.h>

#include "runtime.h"

enum { MOST_THREADS = 1024, WARP = 32, TOGETHER = 4, STACK_BYTES = 1 << 21, SHARED_BYTES = 1 << 18 };

u32 TID[3], NTID[3], CTAID[3], NCTAID[3];
char *SHARED;
u64 STEPS, WARP_STEPS; /* of PTX: the running thread's, and those of each warp's busiest, summed */
int ORDER;             /* of the threads: 0 forwards, 1 backwards, and otherwise a seed */

static const char *first_fault;
static void (*kernel)(void **);
static void **arguments;
static char *stacks, *shared, has_ended[MOST_THREADS];
static void *scheduler, *fibres[MOST_THREADS]; /* their stack pointers */
static int threads, in_block, first_block, current, living;
static u64 steps[MOST_THREADS];
static u32 living_lanes[WARP];
static int arrived, generation, warp_arrived[WARP], warp_generation[WARP];
static u32 exchanged[MOST_THREADS];

void fault(const char *message) { first_fault = first_fault ? first_fault : message; }

f32 flushed(f32 x) { return fabsf(x) < 0x1p-126f ? copysignf(0, x) : x; }

s64 saturated(f64 x, int bits, int is_signed) {
    f64 high = ldexp(1, bits - is_signed), low = is_signed ? -high : 0;
    if (x != x) return bits == 64 ? INT64_MIN : 0;
    if (x >= high) return ~0ull >> (64 - bits + is_signed);
    if (x <= low) return (s64)low;
    return is_signed ? (s64)x : (s64)(u64)x;
}

u32 permuted(u32 low, u32 high, u32 choices) {
    u64 bytes = (u64)high << 32 | low;
    u32 found = 0;
    for (int i = 0; i < 4; i++) {
        u32 choice = choices >> 4 * i & 15, byte = bytes >> 8 * (choice & 7) & 255;
        found |= (choice & 8 ? 255 * (byte >> 7) : byte) << 8 * i;
    }
    return found;
}

/* Saves the six registers that a call must keep on one stack, and restores them from another. */
void switch_stacks(void **from, void *to);
__asm__(".text\n"
        "switch_stacks:\n"
        "push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15\n"
        "mov %rsp, (%rdi); mov %rsi, %rsp\n"
        "pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp\n"
        "ret");

static void yield(void) { switch_stacks(&fibres[current], scheduler); }

void barrier(void) {
    int own = generation;
    for (arrived++; own == generation;) {
        if (arrived < living) yield();
        else arrived = 0, generation++;
    }
}

void warp_barrier(u32 lanes) {
    int warp = current / WARP, own = warp_generation[warp];
    for (warp_arrived[warp]++; own == warp_generation[warp];) {
        if (warp_arrived[warp] < __builtin_popcount(lanes & living_lanes[warp])) yield();
        else warp_arrived[warp] = 0, warp_generation[warp]++;
    }
}

u32 shuffle(u32 value, int source, u32 lanes) {
    exchanged[current] = value;
    warp_barrier(lanes);
    u32 found = exchanged[current / WARP * WARP + source];
    warp_barrier(lanes);
    return found;
}

u32 ballot(u32 value, u32 lanes) {
    u32 found = 0;
    exchanged[current] = value;
    warp_barrier(lanes);
    for (int i = 0; i < WARP; i++) found |= (u32)!!exchanged[current / WARP * WARP + i] << i;
    warp_barrier(lanes);
    return found & lanes;
}

static void become(int thread) {
    int block = first_block + thread / in_block;
    steps[current] += STEPS, STEPS = 0, current = thread;
    SHARED = shared + (size_t)(thread / in_block) * SHARED_BYTES;
    block = ORDER == 1 ? NCTAID[0] - 1 - block : block;
    CTAID[0] = block, thread %= in_block;
    TID[0] = thread % NTID[0];
    TID[1] = thread / NTID[0] % NTID[1];
    TID[2] = thread / NTID[0] / NTID[1];
}

static void fibre(void) {
    kernel(arguments);
    has_ended[current] = 1;
    living--, living_lanes[current / WARP] &= ~(1u << current % WARP);
    yield();
}

/* The thread that runs at some place of a sweep. With a seed, each sweep has another order. */
static int in_order(int place) {
    static u32 state, key;
    if (ORDER < 2 || threads & (threads - 1)) return ORDER ? threads - 1 - place : place;
    if (!place) key = (state = state * 1664525 + 1013904223 + ORDER) >> 8;
    return (place * (key >> 10 | 1) + key) & (threads - 1);
}

static void run_as_fibres(void) {
    memset(living_lanes, 0, sizeof living_lanes);
    living = threads, arrived = 0;
    memset(warp_arrived, 0, sizeof warp_arrived);
    for (int thread = 0; thread < threads; thread++) {
        /* Staggered, so that the stacks do not share lines of the cache. */
        void **top = (void **)(stacks + (thread + 1ul) * STACK_BYTES - (thread % 64 + 1) * 64);
        *top = fibre;
        fibres[thread] = top - 6;
        has_ended[thread] = 0, living_lanes[thread / WARP] |= 1u << thread % WARP;
    }
    while (living)
        for (int place = 0; place < threads; place++) {
            int thread = in_order(place);
            if (!has_ended[thread]) become(thread), switch_stacks(&scheduler, fibres[thread]);
        }
}

static void count_steps(void) {
    become(0);
    for (int first = 0; first < threads; first += WARP) {
        u64 most = 0;
        for (int i = first; i < first + WARP; i++) most = steps[i] > most ? steps[i] : most, steps[i] = 0;
        WARP_STEPS += most;
    }
}

/* `shape` is the grid's and then the block's. With `needs_fibres` 2, blocks may wait for each other.
   Gives the first fault, or null. */
const char *launch(void (*function)(void **), int needs_fibres, u32 *shape, void **given) {
    if (!shared) { /* a kernel holds addresses of shared memory in 32 bits */
        int access = PROT_READ | PROT_WRITE, flags = MAP_PRIVATE | MAP_ANONYMOUS;
        shared = mmap(0, TOGETHER * SHARED_BYTES, access, flags | MAP_32BIT, -1, 0);
        stacks = mmap(0, (size_t)MOST_THREADS * STACK_BYTES, access, flags | MAP_NORESERVE, -1, 0);
    }
    first_fault = 0, kernel = function, arguments = given;
    memcpy(NCTAID, shape, sizeof NCTAID);
    memcpy(NTID, shape + 3, sizeof NTID);
    in_block = NTID[0] * NTID[1] * NTID[2];
    int together = needs_fibres == 2 && in_block == WARP ? TOGETHER : 1;
    if (in_block > MOST_THREADS) return "the block is too large";
    for (CTAID[2] = 0; CTAID[2] < NCTAID[2]; CTAID[2]++)
        for (CTAID[1] = 0; CTAID[1] < NCTAID[1]; CTAID[1]++)
            for (first_block = 0; first_block < NCTAID[0]; first_block += together) {
                int left = NCTAID[0] - first_block;
                threads = in_block * (left < together ? left : together);
                if (needs_fibres) run_as_fibres();
                else for (int i = 0; i < threads; i++) become(in_order(i)), kernel(given);
                count_steps();
            }
    return first_fault;
}
