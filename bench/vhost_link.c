/* The generator's links as a virtual machine's virtio cards: split rings behind vhost-user, with a
 * socket for each, whose name ends in its number. */
#define _GNU_SOURCE
#include <err.h>
#include <stdio.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include <linux/vhost_types.h>
#include <linux/virtio_config.h>
#include <linux/virtio_net.h>
#include <linux/virtio_ring.h>

#include "load.h"

enum { SLOTS = 1024, LINE = 64, HUGE_PAGE = 2 << 20, COLLAPSE = 25 };
enum { TO_CARD, FROM_CARD, RINGS };
enum { NET_HEADER = sizeof(struct virtio_net_hdr_v1) };
/* The requests of QEMU's vhost-user protocol, its version, and the flag for "no descriptor". */
enum { SET_FEATURES = 2, SET_OWNER = 3, SET_MEM_TABLE = 5, SET_VRING_NUM = 8, SET_VRING_ADDR = 9 };
enum { SET_VRING_BASE = 10, SET_VRING_KICK = 12, SET_VRING_CALL = 13, VERSION = 1, NO_FILE = 0x100 };

struct ring {
    _Alignas(4096) struct vring_desc descriptors[SLOTS];
    _Alignas(LINE) struct {
        uint16_t flags, index, slots[SLOTS];
    } available;
    _Alignas(LINE) struct {
        uint16_t flags, index;
        struct vring_used_elem slots[SLOTS];
    } used;
    /* Each frame starts a cache line, with its header at the end of the line before. */
    _Alignas(LINE) uint8_t buffers[SLOTS][LINE + LONGEST_FRAME];
};

/* By link. The forwarder returns buffers in their order, so slot N always has buffer N. */
static struct ring *rings[MAX_LINKS];

static void request(int socket, uint32_t type, const void *body, uint32_t size, int file) {
    uint32_t header[] = {type, VERSION, size};
    struct iovec parts[] = {{header, sizeof header}, {(void *)body, size}};
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof file)] = {0};
    struct msghdr message = {.msg_iov = parts, .msg_iovlen = 2};
    if (file >= 0) {
        message.msg_control = control;
        message.msg_controllen = sizeof control;
        *CMSG_FIRSTHDR(&message) = (struct cmsghdr){CMSG_LEN(sizeof file), SOL_SOCKET, SCM_RIGHTS};
        memcpy(CMSG_DATA(CMSG_FIRSTHDR(&message)), &file, sizeof file);
    }
    if (sendmsg(socket, &message, 0) < 0)
        err(1, "vhost-user request %u", type);
}

static void add_ring(int socket, struct ring *ring, unsigned number) {
    for (unsigned slot = 0; slot < SLOTS; slot++) {
        ring->available.slots[slot] = slot;
        ring->descriptors[slot] = (struct vring_desc){
            .addr = (uintptr_t)&ring->buffers[slot][LINE - NET_HEADER],
            .len = NET_HEADER + LONGEST_FRAME,
            .flags = number == TO_CARD ? VRING_DESC_F_WRITE : 0,
        };
    }
    ring->available.flags = VRING_AVAIL_F_NO_INTERRUPT;
    struct vhost_vring_state size = {number, SLOTS}, base = {number, 0};
    struct vhost_vring_addr addresses = {
        .index = number,
        .desc_user_addr = (uintptr_t)ring->descriptors,
        .used_user_addr = (uintptr_t)&ring->used,
        .avail_user_addr = (uintptr_t)&ring->available,
    };
    request(socket, SET_VRING_NUM, &size, sizeof size, -1);
    request(socket, SET_VRING_BASE, &base, sizeof base, -1);
    request(socket, SET_VRING_ADDR, &addresses, sizeof addresses, -1);
    request(socket, SET_VRING_CALL, &(uint64_t){number | NO_FILE}, sizeof(uint64_t), -1);
    request(socket, SET_VRING_KICK, &(uint64_t){number}, sizeof(uint64_t), eventfd(0, 0));
}

/* The card's physical addresses are our virtual ones. */
static struct ring *connect_card(const char *path, int id) {
    size_t size = (RINGS * sizeof(struct ring) / HUGE_PAGE + 1) * HUGE_PAGE;
    int file = memfd_create("rings", 0), card = socket(AF_UNIX, SOCK_STREAM, 0);
    char *room = mmap(NULL, size + HUGE_PAGE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    struct ring *pair = (void *)(room + -(uintptr_t)room % HUGE_PAGE);
    if (ftruncate(file, size) != 0 ||
        mmap(pair, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_FIXED | MAP_POPULATE, file, 0) != pair)
        err(1, "cannot make the rings");
    /* A guest's memory is on huge pages as a rule. Both forwarders get the same. */
    madvise(pair, size, COLLAPSE);
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    snprintf(address.sun_path, sizeof address.sun_path, "%s%d", path, id);
    if (connect(card, (struct sockaddr *)&address, sizeof address) != 0)
        err(1, "%s", address.sun_path);
    uint64_t features = 1ull << VIRTIO_F_VERSION_1;
    uint64_t one_region[] = {1, (uintptr_t)pair, size, (uintptr_t)pair, 0};
    request(card, SET_OWNER, NULL, 0, -1);
    request(card, SET_FEATURES, &features, sizeof features, -1);
    request(card, SET_MEM_TABLE, one_region, sizeof one_region, file);
    for (unsigned number = 0; number < RINGS; number++)
        add_ring(card, &pair[number], number);
    return pair;
}

void connect_links(const char *socket, int count) {
    for (int id = 0; id < count; id++)
        rings[id] = connect_card(socket, id);
    for (int id = FIRST_OUTPUT; id < count; id++)
        __atomic_store_n(&rings[id][TO_CARD].available.index, SLOTS, __ATOMIC_RELEASE);
}

uint32_t input_queued(void) {
    struct ring *ring = &rings[INPUT][FROM_CARD];
    return (uint16_t)(counts.sent - __atomic_load_n(&ring->used.index, __ATOMIC_ACQUIRE));
}

uint32_t input_room(void) {
    return SLOTS - input_queued();
}

uint8_t *input_buffer(uint64_t number) {
    return &rings[INPUT][FROM_CARD].buffers[number % SLOTS][LINE];
}

void send_heads(uint32_t count) {
    struct ring *ring = &rings[INPUT][FROM_CARD];
    for (uint64_t end = counts.sent + count; counts.sent < end;) {
        uint32_t frame = counts.sent % frame_count;
        if (counts.sent + AHEAD < end)
            __builtin_prefetch(input_buffer(counts.sent + AHEAD), 1);
        memcpy(input_buffer(counts.sent), heads[frame], HEAD_BYTES);
        ring->descriptors[counts.sent % SLOTS].len = NET_HEADER + lengths[frame];
        if (++counts.sent % BATCH == 0 || counts.sent == end)
            __atomic_store_n(&ring->available.index, counts.sent, __ATOMIC_RELEASE);
    }
}

uint16_t waiting(int id) {
    return __atomic_load_n(&rings[id][TO_CARD].used.index, __ATOMIC_ACQUIRE) - counts.taken[id];
}

const uint8_t *next_frame(int id, uint32_t *length) {
    struct ring *ring = &rings[id][TO_CARD];
    struct vring_used_elem used = ring->used.slots[counts.taken[id] % SLOTS];
    *length = used.len - NET_HEADER;
    return &ring->buffers[used.id % SLOTS][LINE];
}

void take_frames(int id, uint32_t count) {
    if (count == 0)
        return;
    counts.taken[id] += count;
    __atomic_store_n(&rings[id][TO_CARD].available.index, counts.taken[id] + SLOTS, __ATOMIC_RELEASE);
}
