/* The client's side of memif 2.0, with the protocol's default layout and one ring each way. */
#ifndef MEMIF_CLIENT_H
#define MEMIF_CLIENT_H

#include <stdatomic.h>
#include <stdint.h>

enum { LOG2_SLOTS = 10, SLOTS = 1 << LOG2_SLOTS, BUFFER_BYTES = 2048, RECEIVER_POLLS = 1 };
enum { MAX_PORTS = 16 };
enum message_type { ACK = 1, HELLO, INIT, ADD_REGION, ADD_RING, CONNECT, CONNECTED, DISCONNECT };

struct descriptor {
    uint16_t flags, region;
    uint32_t length, offset, metadata;
};

/* The client writes the head and the server the tail, whichever way the frames go. */
struct ring {
    uint32_t cookie;
    _Atomic uint16_t flags, head;
    _Alignas(64) _Atomic uint16_t tail;
    _Alignas(64) struct descriptor slots[SLOTS];
};

struct region {
    struct ring to_server, to_client;
    uint8_t to_server_buffers[SLOTS][BUFFER_BYTES], to_client_buffers[SLOTS][BUFFER_BYTES];
};

struct memif {
    struct region *region;
    int memory, server_event, client_event;
};

/* Both of these end the program if they fail. A connection lasts until the program ends. */
struct memif memif_create(void);
void memif_connect(const struct memif *port, const char *path, uint32_t id);

#endif
