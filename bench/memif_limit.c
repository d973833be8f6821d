/* The most that a memif server can do: it copies each frame of id 0 once, to the other ids in turn,
 * and sets its TTL. It checks nothing, looks nothing up, and trusts memif_load, its only client.
 *
 *   memif_limit SOCKET PORTS */
#define _GNU_SOURCE
#include <err.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/param.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "memif_client.h"

enum { LINE = 64, BURST = 128, AHEAD = 8, LIFE_SECONDS = 600, HUGE_PAGE = 2 << 20, COLLAPSE = 25 };
enum { MESSAGE_BYTES = 128, IP_HEADER = 14, HOP_LIMIT = 21, TTL = 22 };

/* On huge pages, as fibline asks for them. */
static struct region *map_region(int file) {
    size_t size = sizeof(struct region);
    char *reserved = mmap(NULL, size + HUGE_PAGE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    void *region = mmap(reserved + -(uintptr_t)reserved % HUGE_PAGE, size, PROT_READ | PROT_WRITE,
                        MAP_SHARED | MAP_FIXED | MAP_POPULATE, file, 0);
    if (reserved == MAP_FAILED || region == MAP_FAILED)
        err(1, "mapping a port");
    madvise(region, size / HUGE_PAGE * HUGE_PAGE, COLLAPSE);
    return region;
}

static void answer(int control, enum message_type type) {
    uint16_t message[MESSAGE_BYTES / 2] = {type};
    if (send(control, message, sizeof message, 0) < 0)
        err(1, "answering the client");
}

/* Agrees to whatever the next client asks. */
static struct region *accept_port(int listener) {
    struct region *region = NULL;
    int control = accept(listener, NULL, NULL), file;
    answer(control, HELLO);
    for (;;) {
        uint16_t message[MESSAGE_BYTES / 2];
        _Alignas(struct cmsghdr) char space[CMSG_SPACE(sizeof file)];
        struct iovec bytes = {message, sizeof message};
        struct msghdr header = {
            .msg_iov = &bytes, .msg_iovlen = 1, .msg_control = space, .msg_controllen = sizeof space};
        if (recvmsg(control, &header, 0) != sizeof message)
            errx(1, "the client left");
        if (message[0] == ADD_REGION) {
            memcpy(&file, CMSG_DATA(CMSG_FIRSTHDR(&header)), sizeof file);
            region = map_region(file);
            region->to_server.flags = RECEIVER_POLLS;
        }
        answer(control, message[0] == CONNECT ? CONNECTED : ACK);
        if (message[0] == CONNECT)
            return region;
    }
}

static inline uint8_t *buffer(struct region *region, struct ring *ring, uint16_t slot) {
    return (uint8_t *)region + ring->slots[slot % SLOTS].offset;
}

static void forward(struct region **regions, int ports) {
    struct ring *input = &regions[0]->to_server;
    uint16_t taken = 0, filled[MAX_PORTS] = {0};
    for (int id = 1;;) {
        uint16_t waiting = atomic_load_explicit(&input->head, memory_order_acquire) - taken;
        int count = MIN(waiting, BURST);
        for (int output = 1; output < ports; output++) {
            struct ring *ring = &regions[output]->to_client;
            uint16_t room = atomic_load_explicit(&ring->head, memory_order_acquire) - filled[output];
            count = MIN(count, room);
        }
        for (int n = 0; n < count; n++, taken++, id = id + 1 == ports ? 1 : id + 1) {
            struct ring *output = &regions[id]->to_client;
            uint32_t length = input->slots[taken % SLOTS].length;
            uint8_t *from = buffer(regions[0], input, taken);
            uint8_t *to = buffer(regions[id], output, filled[id]);
            uint8_t *later_from = buffer(regions[0], input, taken + 2 * AHEAD);
            uint8_t *later_to = buffer(regions[id], output, filled[id] + AHEAD);
            __builtin_prefetch(&input->slots[(taken + 4 * AHEAD) % SLOTS]);
            __builtin_prefetch(&output->slots[(filled[id] + 2 * AHEAD) % SLOTS], 1);
            __builtin_prefetch(later_from);
            __builtin_prefetch(later_to, 1);
            if (length > LINE) {
                __builtin_prefetch(later_from + LINE);
                __builtin_prefetch(later_to + LINE, 1);
            }
            for (uint32_t copied = 0; copied < length; copied += LINE)
                memcpy(to + copied, from + copied, LINE);
            to[from[IP_HEADER] >> 4 == 4 ? TTL : HOP_LIMIT] = 63;
            output->slots[filled[id]++ % SLOTS].length = length;
        }
        if (count == 0)
            continue;
        atomic_store_explicit(&input->tail, taken, memory_order_release);
        for (int output = 1; output < ports; output++)
            atomic_store_explicit(&regions[output]->to_client.tail, filled[output],
                                  memory_order_release);
    }
}

int main(int argc, char **argv) {
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    int ports = argc == 3 ? atoi(argv[2]) : 0;
    if (ports < 2 || ports > MAX_PORTS || strlen(argv[1]) >= sizeof address.sun_path)
        errx(2, "usage: memif_limit SOCKET PORTS");
    strcpy(address.sun_path, argv[1]);
    int listener = socket(AF_UNIX, SOCK_SEQPACKET, 0);
    if (bind(listener, (struct sockaddr *)&address, sizeof address) != 0 || listen(listener, 1) != 0)
        err(1, "%s", argv[1]);
    fputs("ready\n", stderr);
    alarm(LIFE_SECONDS);
    struct region *regions[MAX_PORTS];
    for (int id = 0; id < ports; id++)
        regions[id] = accept_port(listener);
    forward(regions, ports);
}
