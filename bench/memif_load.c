/* Loads a forwarder through memif id 0, counts what leaves by ids 1 and 2, and prints JSON.
 *
 *   memif_load forward CAPTURE SECONDS SOCKET ANSWERS
 *   memif_load ceiling CAPTURE SECONDS CORE
 *
 * ANSWERS has a line for each frame, with the id by which it must leave. For the ceiling, a thread
 * on CORE stands in for the forwarder. */
#define _GNU_SOURCE
#include <err.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/param.h>
#include <time.h>

#include "memif_client.h"

enum { INPUT, FIRST_OUTPUT, PORTS = 3 };
enum { MAX_FRAMES = 1 << 16, FRAME_BYTES = 64 };
enum { BATCH = 64, AHEAD = 16, POLLS_PER_CLOCK = 64, SINK_BURST = 256 };
enum { ETHER_TYPE = 12, IP_HEADER = 14, HOP_LIMIT = 21, TTL = 22, CHECKSUM = 24 };
static const double WARM_UP_SECONDS = 0.3, SETTLE_SECONDS = 0.1, CHECK_SECONDS = 10;

static _Alignas(64) uint8_t frames[MAX_FRAMES][FRAME_BYTES];
static uint8_t lengths[MAX_FRAMES], answers[MAX_FRAMES];
static uint32_t frame_count;
static struct memif ports[PORTS];

/* The low 16 bits of `sent` are the input ring's head, and those of `taken` an output's tail. */
static _Alignas(64) struct counts {
    uint64_t sent, taken[PORTS], polls, full_polls, empty_polls;
} counts;

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static uint64_t returned(const struct counts *at) {
    return at->taken[FIRST_OUTPUT] + at->taken[FIRST_OUTPUT + 1];
}

static void read_capture(const char *path) {
    enum { CAPTURED_LENGTH = 2 };
    uint32_t header[6], record[4];
    FILE *file = fopen(path, "rb");
    if (!file)
        err(1, "%s", path);
    if (fread(header, sizeof header, 1, file) != 1 ||
        (header[0] != 0xa1b2c3d4 && header[0] != 0xa1b23c4d))
        errx(1, "%s is not a pcap file in this machine's byte order", path);
    while (fread(record, sizeof record, 1, file) == 1) {
        uint32_t length = record[CAPTURED_LENGTH];
        if (frame_count == MAX_FRAMES || length > FRAME_BYTES ||
            fread(frames[frame_count], length, 1, file) != 1)
            errx(1, "%s must be at most %d whole frames of up to %d bytes", path, MAX_FRAMES,
                 FRAME_BYTES);
        lengths[frame_count++] = length;
    }
    if (frame_count == 0)
        errx(1, "%s has no frames", path);
    fclose(file);
}

static void read_answers(const char *path) {
    FILE *file = fopen(path, "r");
    if (!file)
        err(1, "%s", path);
    for (uint32_t n = 0; n < frame_count; n++)
        if (fscanf(file, "%" SCNu8, &answers[n]) != 1 || answers[n] < FIRST_OUTPUT ||
            answers[n] >= PORTS)
            errx(1, "%s: line %u must be 1 or 2", path, n + 1);
    fclose(file);
}

static uint32_t input_room(void) {
    struct ring *ring = &ports[INPUT].region->to_server;
    uint16_t queued = counts.sent - atomic_load_explicit(&ring->tail, memory_order_acquire);
    return SLOTS - queued;
}

/* Writes the capture's next frames into free slots, and publishes them a batch at a time. */
static void send_frames(uint32_t count) {
    struct region *region = ports[INPUT].region;
    struct ring *ring = &region->to_server;
    uint64_t head = counts.sent, end = head + count, claimed = head;
    uint32_t frame = head % frame_count;
    while (head < end) {
        /* The forwarder's cache holds these lines, so many are claimed at once. Claiming stops at
         * the last free slot, since any later line would be taken from under the forwarder. */
        for (; claimed < end && claimed < head + AHEAD; claimed++) {
            __builtin_prefetch(region->to_server_buffers[claimed % SLOTS], 1);
            __builtin_prefetch(&ring->slots[claimed % SLOTS], 1);
        }
        __builtin_prefetch(frames[(frame + AHEAD) % MAX_FRAMES]);
        memcpy(region->to_server_buffers[head % SLOTS], frames[frame], FRAME_BYTES);
        ring->slots[head % SLOTS].flags = 0;
        ring->slots[head % SLOTS].length = lengths[frame];
        frame = frame + 1 == frame_count ? 0 : frame + 1;
        if (++head % BATCH == 0 || head == end)
            atomic_store_explicit(&ring->head, head, memory_order_release);
    }
    counts.sent = end;
    if (count > 0 && !(atomic_load_explicit(&ring->flags, memory_order_relaxed) & RECEIVER_POLLS))
        eventfd_write(ports[INPUT].server_event, 1);
}

static uint16_t waiting(int id) {
    struct ring *ring = &ports[id].region->to_client;
    return atomic_load_explicit(&ring->tail, memory_order_acquire) - counts.taken[id];
}

/* Counts an output's next frames, and offers their buffers again. */
static void take_frames(int id, uint32_t count) {
    struct ring *ring = &ports[id].region->to_client;
    if (count == 0)
        return;
    for (uint32_t n = 0; n < count; n++)
        __builtin_prefetch(&ring->slots[(counts.taken[id] + n) % SLOTS], 1);
    for (uint32_t n = 0; n < count; n++) {
        struct descriptor *slot = &ring->slots[(counts.taken[id] + n) % SLOTS];
        slot->flags = 0;
        slot->length = BUFFER_BYTES;
    }
    counts.taken[id] += count;
    atomic_store_explicit(&ring->head, counts.taken[id] + SLOTS, memory_order_release);
}

static void drain_outputs(void) {
    for (int id = FIRST_OUTPUT; id < PORTS; id++)
        take_frames(id, waiting(id));
}

/* DPDK clears a ring's head as it connects, so this must come after that. */
static void offer_buffers(void) {
    for (int id = FIRST_OUTPUT; id < PORTS; id++)
        atomic_store_explicit(&ports[id].region->to_client.head, SLOTS, memory_order_release);
}

/* The MACs are not checked. l3fwd does not lower an IPv6 hop limit, and its IPv4
 * checksum update drops the carry, so neither is held against a forwarder. */
static bool is_forwarded(const uint8_t *arrived, uint32_t frame) {
    uint8_t expected[FRAME_BYTES];
    memcpy(expected, frames[frame], FRAME_BYTES);
    if (expected[IP_HEADER] >> 4 == 4) {
        expected[TTL]--;
        memcpy(expected + CHECKSUM, arrived + CHECKSUM, 2);
    } else if (arrived[HOP_LIMIT] != expected[HOP_LIMIT]) {
        expected[HOP_LIMIT]--;
    }
    for (int n = ETHER_TYPE; n < lengths[frame]; n++)
        if (arrived[n] != expected[n])
            return false;
    return true;
}

/* Checks an output's next frame against the first one from `due` on that belongs there. */
static void check_frame(int id, uint32_t *due) {
    struct region *region = ports[id].region;
    uint32_t slot = counts.taken[id] % SLOTS;
    while (*due < frame_count && answers[*due] != id)
        ++*due;
    if (*due == frame_count)
        errx(1, "too many frames left by id %d", id);
    if (region->to_client.slots[slot].length != lengths[*due] ||
        !is_forwarded(region->to_client_buffers[slot], *due))
        errx(1, "frame %u was due on id %d, but something else came", *due + 1, id);
    ++*due;
    take_frames(id, 1);
}

/* Every frame must leave by its own output, in order. At most a ring of them is ever under way,
 * so a full output is no excuse for losing one. */
static void check_every_frame(void) {
    uint32_t due[PORTS] = {0};
    double deadline = now() + CHECK_SECONDS;
    while (returned(&counts) < frame_count) {
        if (counts.sent < frame_count && counts.sent - returned(&counts) < SLOTS && input_room())
            send_frames(1);
        for (int id = FIRST_OUTPUT; id < PORTS; id++)
            if (waiting(id))
                check_frame(id, &due[id]);
        if (now() > deadline)
            errx(1, "only %" PRIu64 " of %u frames came back", returned(&counts), frame_count);
    }
}

/* Keeps the input full and the outputs empty. Returns the seconds that it really took. */
static double load(double seconds) {
    double begun = now(), elapsed;
    do {
        for (int n = 0; n < POLLS_PER_CLOCK; n++) {
            uint32_t room = input_room();
            counts.polls++;
            counts.full_polls += room == 0;
            counts.empty_polls += room == SLOTS;
            drain_outputs();
            send_frames(room);
        }
    } while ((elapsed = now() - begun) < seconds);
    return elapsed;
}

/* Waits until the outputs fall silent, since only then is a missing frame a lost one. */
static void settle(void) {
    uint64_t before;
    do {
        before = returned(&counts);
        for (double end = now() + SETTLE_SECONDS; now() < end;)
            drain_outputs();
    } while (returned(&counts) != before && returned(&counts) < counts.sent);
}

static void measure(double seconds) {
    load(WARM_UP_SECONDS);
    struct counts before = counts;
    seconds = load(seconds);
    struct counts after = counts;
    settle();
    double polls = after.polls - before.polls;
    printf("{\"rate\": %.0f, \"full\": %.6f, \"empty\": %.6f, \"sent\": %" PRIu64
           ", \"lost\": %" PRId64 "}\n",
           (returned(&after) - returned(&before)) / seconds,
           (after.full_polls - before.full_polls) / polls,
           (after.empty_polls - before.empty_polls) / polls, counts.sent,
           (int64_t)(counts.sent - returned(&counts)));
}

/* Reads every frame and fills an output's descriptor for it. That moves the same cache lines
 * between the cores as forwarding does, so the generator's work is as hard as ever.
 * The sink may be the slower of the two, so the true ceiling is at least what is measured. */
static void *sink(void *unused) {
    struct region *input = ports[INPUT].region;
    uint16_t tail = 0, output_tails[PORTS] = {0};
    for (int id = FIRST_OUTPUT;; id = PORTS - id) {
        struct ring *output = &ports[id].region->to_client;
        uint16_t head = atomic_load_explicit(&input->to_server.head, memory_order_acquire);
        uint16_t offered = atomic_load_explicit(&output->head, memory_order_acquire);
        uint16_t ready = head - tail, room = offered - output_tails[id];
        int count = MIN(MIN(ready, room), SINK_BURST);
        if (count == 0)
            continue;
        for (int n = 0; n < count; n++)
            __builtin_prefetch(input->to_server_buffers[(tail + n) % SLOTS], 0, 2);
        for (int n = 0; n < count; n++, tail++) {
            (void)*(volatile uint8_t *)input->to_server_buffers[tail % SLOTS];
            output->slots[output_tails[id]++ % SLOTS].length =
                input->to_server.slots[tail % SLOTS].length;
        }
        atomic_store_explicit(&input->to_server.tail, tail, memory_order_release);
        atomic_store_explicit(&output->tail, output_tails[id], memory_order_release);
    }
    return unused;
}

static void start_sink(int core) {
    pthread_t thread;
    cpu_set_t cores;
    CPU_ZERO(&cores);
    CPU_SET(core, &cores);
    ports[INPUT].region->to_server.flags = RECEIVER_POLLS;
    if (pthread_create(&thread, NULL, sink, NULL) != 0 ||
        pthread_setaffinity_np(thread, sizeof cores, &cores) != 0)
        errx(1, "cannot start a thread on core %d", core);
}

int main(int argc, char **argv) {
    bool forward = argc == 6 && strcmp(argv[1], "forward") == 0;
    bool ceiling = argc == 5 && strcmp(argv[1], "ceiling") == 0;
    if (!forward && !ceiling)
        errx(2, "usage: forward CAPTURE SECONDS SOCKET ANSWERS, or ceiling CAPTURE SECONDS CORE");
    read_capture(argv[2]);
    for (int id = 0; id < PORTS; id++)
        ports[id] = memif_create();
    if (forward) {
        read_answers(argv[5]);
        for (int id = 0; id < PORTS; id++)
            memif_connect(&ports[id], argv[4], id);
        offer_buffers();
        check_every_frame();
    } else {
        offer_buffers();
        start_sink(atoi(argv[4]));
    }
    measure(atof(argv[3]));
    return 0;
}
