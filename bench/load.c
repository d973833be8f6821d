/* Loads a forwarder through its first port, and counts what leaves by the others.
 *
 *   memif_load|vhost_load SOCKET PORTS SECONDS [CAPTURE ANSWERS]...
 *
 * Once it has connected it says so, and waits for a line or the end of its standard input. It then
 * prints a line of JSON for each capture. ANSWERS has a line for each frame, with a bit for each
 * port by which it may leave, and 0 if it is for the router.
 * One pass checks every frame whole. The timed passes write only each
 * frame's first cache line, so that the forwarder is the limit. */
#define _GNU_SOURCE
#include <err.h>
#include <inttypes.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>
#include <time.h>

#include "load.h"

enum { POLLS_PER_CLOCK = 64, CHECKED_TOGETHER = 256 };
enum { ETHER_TYPE = 12, IP_HEADER = 14, HOP_LIMIT = 21, TTL = 22, CHECKSUM = 24 };
static const double WARM_UP_SECONDS = 0.2, SETTLE_SECONDS = 0.05, CHECK_SECONDS = 10;

_Alignas(64) uint8_t heads[MAX_FRAMES][HEAD_BYTES];
uint16_t lengths[MAX_FRAMES];
uint32_t frame_count;
_Alignas(64) struct counts counts;
static uint8_t *frames[MAX_FRAMES];
static uint32_t answers[MAX_FRAMES];
static int port_count;

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

/* The two cores of a virtual machine may be threads of one, which a tight loop would slow. */
static void relax(void) {
#ifdef __x86_64__
    __builtin_ia32_pause();
#endif
}

static uint64_t returned(const struct counts *at) {
    uint64_t sum = 0;
    for (int id = FIRST_OUTPUT; id < port_count; id++)
        sum += at->taken[id];
    return sum;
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
    for (frame_count = 0; fread(record, sizeof record, 1, file) == 1; frame_count++) {
        uint32_t length = record[CAPTURED_LENGTH];
        if (frame_count == MAX_FRAMES || length > LONGEST_FRAME ||
            !(frames[frame_count] = realloc(frames[frame_count], length)) ||
            fread(frames[frame_count], length, 1, file) != 1)
            errx(1, "%s must be at most %d whole frames of up to %d bytes", path, MAX_FRAMES,
                 LONGEST_FRAME);
        memcpy(heads[frame_count], frames[frame_count], MIN(length, HEAD_BYTES));
        lengths[frame_count] = length;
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
        if (fscanf(file, "%" SCNu32, &answers[n]) != 1)
            errx(1, "%s: line %u must be a number", path, n + 1);
    fclose(file);
}

static void drain_outputs(void) {
    for (int id = FIRST_OUTPUT; id < port_count; id++)
        take_frames(id, waiting(id));
}

/* Whether an output's next frame is this one. The MACs are not checked. l3fwd does not lower an IPv6
 * hop limit, and its IPv4 checksum update drops the carry, so neither is held against a forwarder. */
static bool has_forwarded(int id, uint32_t frame) {
    uint32_t length = lengths[frame], arrived_length;
    uint8_t expected[LONGEST_FRAME];
    if (!waiting(id))
        return false;
    const uint8_t *arrived = next_frame(id, &arrived_length);
    /* The router's kernel announces its multicast groups. */
    if (arrived[0] == 0x33) {
        take_frames(id, 1);
        return false;
    }
    memcpy(expected, frames[frame], length);
    if (expected[IP_HEADER] >> 4 == 4) {
        expected[TTL]--;
        memcpy(expected + CHECKSUM, arrived + CHECKSUM, 2);
    } else if (arrived[HOP_LIMIT] != expected[HOP_LIMIT]) {
        expected[HOP_LIMIT]--;
    }
    return arrived_length == length &&
           memcmp(arrived + ETHER_TYPE, expected + ETHER_TYPE, length - ETHER_TYPE) == 0;
}

static void await_frame(uint32_t frame) {
    for (double deadline = now() + CHECK_SECONDS; now() < deadline;)
        for (int id = FIRST_OUTPUT; id < port_count; id++)
            if (answers[frame] >> id & 1 && has_forwarded(id, frame)) {
                take_frames(id, 1);
                return;
            }
    errx(1, "frame %u did not come next on an output that it may take", frame + 1);
}

/* Every frame must leave whole and in order. So few are under way that no ring is ever full. */
static void check_every_frame(void) {
    for (uint32_t checked = 0; checked < frame_count; checked += CHECKED_TOGETHER) {
        uint64_t first = counts.sent, end = first + CHECKED_TOGETHER;
        for (uint64_t n = first; n < end; n++)
            memcpy(input_buffer(n), frames[n % frame_count], lengths[n % frame_count]);
        send_heads(CHECKED_TOGETHER);
        for (uint64_t n = first; n < end; n++)
            if (answers[n % frame_count] != 0)
                await_frame(n % frame_count);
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
            drain_outputs();
            if (room > 0)
                send_heads(room);
            else
                relax();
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
    } while (returned(&counts) != before || input_queued() > 0);
}

/* Of the frames that have been sent since number `first`, those that should come back. */
static uint64_t transit_since(uint64_t first) {
    uint64_t sum = 0;
    for (uint64_t n = first; n < counts.sent; n++)
        sum += answers[n % frame_count] != 0;
    return sum;
}

static void measure(double seconds) {
    struct counts start = counts;
    load(WARM_UP_SECONDS);
    struct counts before = counts;
    seconds = load(seconds);
    struct counts after = counts;
    settle();
    int64_t sent = transit_since(start.sent), came = returned(&counts) - returned(&start);
    printf("{\"rate\": %.0f, \"full\": %.6f, \"sent\": %" PRId64 ", \"lost\": %" PRId64 "}\n",
           (returned(&after) - returned(&before)) / seconds,
           (after.full_polls - before.full_polls) / (double)(after.polls - before.polls), sent,
           MAX(sent - came, 0));
    fflush(stdout);
}

/* A router needs a moment for its new carriers. A few frames at a time tell when it forwards. */
static void await_forwarding(void) {
    double deadline = now() + 6 * CHECK_SECONDS;
    struct counts before;
    do {
        if (now() > deadline)
            errx(1, "the forwarder does not forward");
        before = counts;
        send_heads(CHECKED_TOGETHER);
        settle();
    } while (returned(&counts) - returned(&before) != transit_since(before.sent));
}

int main(int argc, char **argv) {
    port_count = argc >= 6 && argc % 2 == 0 ? atoi(argv[2]) : 0;
    if (port_count < 2 || port_count > MAX_LINKS)
        errx(2, "usage: %s SOCKET PORTS SECONDS [CAPTURE ANSWERS]...", argv[0]);
    connect_links(argv[1], port_count);
    puts("connected");
    fflush(stdout);
    getchar();
    for (int n = 4; n < argc; n += 2) {
        read_capture(argv[n]);
        read_answers(argv[n + 1]);
        await_forwarding();
        check_every_frame();
        measure(atof(argv[3]));
    }
    return 0;
}
