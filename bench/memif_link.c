/* The generator's links as a memif client: one socket, with an id for each. */
#define _GNU_SOURCE
#include <err.h>
#include <string.h>
#include <sys/eventfd.h>

#include "load.h"
#include "memif_client.h"

static struct memif ports[MAX_PORTS];

void connect_links(const char *socket, int count) {
    if (count > MAX_PORTS)
        errx(2, "there may be %d ports at most", MAX_PORTS);
    for (int id = 0; id < count; id++) {
        ports[id] = memif_create();
        memif_connect(&ports[id], socket, id);
    }
    /* DPDK clears a ring's head as it connects, so this must come after that. */
    for (int id = FIRST_OUTPUT; id < count; id++)
        atomic_store_explicit(&ports[id].region->to_client.head, SLOTS, memory_order_release);
}

uint32_t input_queued(void) {
    struct ring *ring = &ports[INPUT].region->to_server;
    return (uint16_t)(counts.sent - atomic_load_explicit(&ring->tail, memory_order_acquire));
}

uint32_t input_room(void) {
    return SLOTS - input_queued();
}

uint8_t *input_buffer(uint64_t number) {
    return ports[INPUT].region->to_server_buffers[number % SLOTS];
}

void send_heads(uint32_t count) {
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
        __builtin_prefetch(heads[(frame + AHEAD) % MAX_FRAMES]);
        memcpy(region->to_server_buffers[head % SLOTS], heads[frame], HEAD_BYTES);
        ring->slots[head % SLOTS].flags = 0;
        ring->slots[head % SLOTS].length = lengths[frame];
        frame = frame + 1 == frame_count ? 0 : frame + 1;
        if (++head % BATCH == 0 || head == end)
            atomic_store_explicit(&ring->head, head, memory_order_release);
    }
    counts.sent = end;
    /* A forwarder that goes to sleep sets its flag and then looks at the head. */
    atomic_thread_fence(memory_order_seq_cst);
    if (count > 0 && !(atomic_load_explicit(&ring->flags, memory_order_relaxed) & RECEIVER_POLLS))
        eventfd_write(ports[INPUT].server_event, 1);
}

uint16_t waiting(int id) {
    struct ring *ring = &ports[id].region->to_client;
    return atomic_load_explicit(&ring->tail, memory_order_acquire) - counts.taken[id];
}

const uint8_t *next_frame(int id, uint32_t *length) {
    uint32_t slot = counts.taken[id] % SLOTS;
    *length = ports[id].region->to_client.slots[slot].length;
    return ports[id].region->to_client_buffers[slot];
}

void take_frames(int id, uint32_t count) {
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
