/* Makes a memif port's shared memory, and hands it to a server. */
#define _GNU_SOURCE
#include "memif_client.h"

#include <err.h>
#include <fcntl.h>
#include <stddef.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <sys/un.h>
#include <unistd.h>

enum { VERSION = 0x0200, COOKIE = 0x3E31F20, TO_SERVER = 1, NO_FILE = -1, ANSWER_SECONDS = 10 };

#pragma pack(push, 1)
struct message {
    uint16_t type;
    union {
        struct {
            uint16_t version;
            uint32_t id;
        } init;
        struct {
            uint16_t index;
            uint64_t size;
        } region;
        struct {
            uint16_t flags, index, region;
            uint32_t offset;
            uint8_t log2_slots;
        } ring;
        struct {
            uint32_t code;
            char reason[96];
        } disconnect;
        uint8_t padding[126];
    };
};
#pragma pack(pop)

static void expect(int control, enum message_type type) {
    struct message message;
    ssize_t length = recv(control, &message, sizeof message, 0);
    if (length < 0)
        err(1, "the server did not answer");
    if (length != sizeof message)
        errx(1, "the server sent %zd bytes, which is no message", length);
    if (message.type == DISCONNECT)
        errx(1, "the server refused: %.96s", message.disconnect.reason);
    if (message.type != type)
        errx(1, "the server sent message %d instead of %d", message.type, type);
}

static void ask(int control, struct message *message, int file, enum message_type answer) {
    _Alignas(struct cmsghdr) char space[CMSG_SPACE(sizeof file)] = {0};
    struct iovec bytes = {message, sizeof *message};
    struct msghdr header = {.msg_iov = &bytes, .msg_iovlen = 1};
    if (file != NO_FILE) {
        header.msg_control = space;
        header.msg_controllen = sizeof space;
        struct cmsghdr *rights = CMSG_FIRSTHDR(&header);
        rights->cmsg_len = CMSG_LEN(sizeof file);
        rights->cmsg_level = SOL_SOCKET;
        rights->cmsg_type = SCM_RIGHTS;
        memcpy(CMSG_DATA(rights), &file, sizeof file);
    }
    if (sendmsg(control, &header, MSG_NOSIGNAL) < 0)
        err(1, "sending message %d", message->type);
    expect(control, answer);
}

/* An initialiser would not be bound to clear the whole of the union. */
static struct message blank(enum message_type type) {
    return (struct message){.type = type, .padding = {0}};
}

static void add_ring(int control, uint16_t flags, uint32_t offset, int event) {
    struct message message = blank(ADD_RING);
    message.ring.flags = flags;
    message.ring.offset = offset;
    message.ring.log2_slots = LOG2_SLOTS;
    ask(control, &message, event, ACK);
}

static void lay_out(struct ring *ring, uint32_t buffers) {
    ring->cookie = COOKIE;
    for (uint32_t slot = 0; slot < SLOTS; slot++) {
        ring->slots[slot].length = BUFFER_BYTES;
        ring->slots[slot].offset = buffers + slot * BUFFER_BYTES;
    }
}

struct memif memif_create(void) {
    struct memif port = {
        .memory = memfd_create("memif", MFD_ALLOW_SEALING),
        .server_event = eventfd(0, EFD_NONBLOCK),
        .client_event = eventfd(0, EFD_NONBLOCK),
    };
    if (port.memory < 0 || port.server_event < 0 || port.client_event < 0 ||
        ftruncate(port.memory, sizeof *port.region) != 0 ||
        fcntl(port.memory, F_ADD_SEALS, F_SEAL_SHRINK) != 0)
        err(1, "making a port");
    port.region = mmap(NULL, sizeof *port.region, PROT_READ | PROT_WRITE,
                       MAP_SHARED | MAP_POPULATE, port.memory, 0);
    if (port.region == MAP_FAILED)
        err(1, "mapping a port");
    lay_out(&port.region->to_server, offsetof(struct region, to_server_buffers));
    lay_out(&port.region->to_client, offsetof(struct region, to_client_buffers));
    port.region->to_client.flags = RECEIVER_POLLS;
    return port;
}

void memif_connect(const struct memif *port, const char *path, uint32_t id) {
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    if (strlen(path) >= sizeof address.sun_path)
        errx(1, "%s is too long for a socket's name", path);
    strcpy(address.sun_path, path);
    struct timeval timeout = {.tv_sec = ANSWER_SECONDS};
    int control = socket(AF_UNIX, SOCK_SEQPACKET, 0);
    if (setsockopt(control, SOL_SOCKET, SO_RCVTIMEO, &timeout, sizeof timeout) != 0 ||
        connect(control, (struct sockaddr *)&address, sizeof address) != 0)
        err(1, "%s", path);
    expect(control, HELLO);

    struct message message = blank(INIT);
    message.init.version = VERSION;
    message.init.id = id;
    ask(control, &message, NO_FILE, ACK);

    message = blank(ADD_REGION);
    message.region.size = sizeof *port->region;
    ask(control, &message, port->memory, ACK);

    add_ring(control, TO_SERVER, offsetof(struct region, to_server), port->server_event);
    add_ring(control, 0, offsetof(struct region, to_client), port->client_event);

    message = blank(CONNECT);
    ask(control, &message, NO_FILE, CONNECTED);
}
