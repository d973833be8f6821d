/* Pools of buffers, and bursts of them in and out, for buffers.rs and device.rs. */
#include <stdbool.h>
#include <string.h>
#include <sys/mman.h>

#include <rte_ethdev.h>
#include <rte_mbuf.h>
#include <rte_ring.h>

enum { HEAD_BYTES = 64 };
/* How many buffers are on their way into the first cache while one is used. */
enum { AHEAD = 8 };

/* A frame that is to be sent, at `position` in its burst. */
struct outgoing {
    const char *head, *payload;
    uint32_t head_len, payload_len, position;
    bool is_in_place;
};

struct span {
    char *start, *end;
};

static void widen(struct rte_mempool *pool, void *sum, struct rte_mempool_memhdr *chunk,
                  unsigned number) {
    struct span *span = sum;
    char *start = chunk->addr, *end = start + chunk->len;
    RTE_SET_USED(pool);
    span->start = number == 0 ? start : RTE_MIN(span->start, start);
    span->end = number == 0 ? end : RTE_MAX(span->end, end);
}

/* Fills a pool from transparent huge pages, which DPDK's own heap cannot have. */
static int populate_privately(struct rte_mempool *pool) {
    size_t size = (size_t)(pool->size + 1) * (pool->header_size + pool->elt_size + pool->trailer_size);
    size = RTE_ALIGN_CEIL(size, RTE_PGSIZE_2M);
    char *start = mmap(NULL, size + RTE_PGSIZE_2M, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (start == MAP_FAILED)
        return -1;
    start = RTE_PTR_ALIGN_CEIL(start, RTE_PGSIZE_2M);
    madvise(start, size, MADV_HUGEPAGE);
    return rte_mempool_populate_iova(pool, start, RTE_BAD_IOVA, size, NULL, NULL);
}

/* Also gives the addresses between which all its buffers lie. */
struct rte_mempool *fibline_create_pool(const char *name, uint32_t count, int node,
                                        bool is_private, struct span *span) {
    /* No card reads small pages. Without this flag each buffer would start a page of its own, and
     * all would compete for the same sets of the cache. */
    unsigned flags = rte_eal_has_hugepages() ? 0 : RTE_MEMPOOL_F_NO_IOVA_CONTIG;
    struct rte_mempool *pool = rte_mempool_create_empty(
        name, count, sizeof(struct rte_mbuf) + RTE_MBUF_DEFAULT_BUF_SIZE, RTE_MEMPOOL_CACHE_MAX_SIZE,
        sizeof(struct rte_pktmbuf_pool_private), node, flags);
    if (!pool)
        return NULL;
    rte_pktmbuf_pool_init(pool, NULL);
    if (rte_mempool_set_ops_byname(pool, "ring_mp_mc", NULL) != 0 ||
        (is_private ? populate_privately(pool) : rte_mempool_populate_default(pool)) < 0) {
        rte_mempool_free(pool);
        return NULL;
    }
    rte_mempool_obj_iter(pool, rte_pktmbuf_init, NULL);
    rte_mempool_mem_iter(pool, widen, span);
    return pool;
}

unsigned fibline_available(const struct rte_mempool *pool) {
    return rte_ring_count(pool->pool_data);
}

/* A driver may give only a few frames for each call, and asks for room for a multiple of four. */
uint32_t fibline_receive(uint16_t port, uint16_t queue, struct rte_mbuf **buffers, uint16_t room) {
    enum { FULL_CALL = 32 };
    uint16_t count = 0, more;
    do {
        more = rte_eth_rx_burst(port, queue, buffers + count, room - count);
        count += more;
    } while (more == FULL_CALL && count < room);
    return count;
}

static bool is_simple(const struct rte_mbuf *buffer) {
    return buffer->nb_segs == 1 && RTE_MBUF_DIRECT(buffer);
}

/* A frame that is not in one piece in a buffer of `pool` gets the offset UINT32_MAX. */
void fibline_locate(struct rte_mbuf **buffers, size_t count, const struct rte_mempool *pool,
                    const char *start, uint32_t *offsets, uint32_t *lens) {
    for (size_t n = 0; n < count; n++) {
        const struct rte_mbuf *buffer = buffers[n];
        if (n + AHEAD < count)
            rte_prefetch0(buffers[n + AHEAD]);
        uintptr_t offset = rte_pktmbuf_mtod(buffer, uintptr_t) - (uintptr_t)start;
        bool is_lendable = buffer->pool == pool && is_simple(buffer) &&
                           buffer->data_off + HEAD_BYTES <= buffer->buf_len;
        offsets[n] = is_lendable ? RTE_MIN(offset, UINT32_MAX) : UINT32_MAX;
        lens[n] = buffer->pkt_len;
    }
}

/* Copies as much of the frame as there is room for, and returns how much that is. */
size_t fibline_read(const struct rte_mbuf *buffer, char *to, size_t room) {
    size_t done = 0;
    for (; buffer && done < room; buffer = buffer->next) {
        size_t len = RTE_MIN((size_t)buffer->data_len, room - done);
        memcpy(to + done, rte_pktmbuf_mtod(buffer, const char *), len);
        done += len;
    }
    return done;
}

/* Makes a buffer hold the frame by writing only its head, before a payload that is there already. */
static inline bool write_head(struct rte_mbuf *buffer, const struct outgoing *frame) {
    uintptr_t first = (uintptr_t)buffer->buf_addr, len = frame->head_len + frame->payload_len;
    uintptr_t offset = frame->payload_len > 0 ? (uintptr_t)frame->payload - frame->head_len - first
                                              : buffer->data_off;
    if (offset > buffer->buf_len || len > buffer->buf_len - offset || !is_simple(buffer) ||
        rte_mbuf_refcnt_read(buffer) != 1)
        return false;
    char *start = (char *)first + offset;
    if (frame->head_len >= HEAD_BYTES / 2 && frame->head_len <= HEAD_BYTES) {
        uint32_t tail = frame->head_len - HEAD_BYTES / 2;
        memcpy(start, frame->head, HEAD_BYTES / 2);
        memcpy(start + tail, frame->head + tail, HEAD_BYTES / 2);
    } else {
        memcpy(start, frame->head, frame->head_len);
    }
    buffer->data_off = offset;
    buffer->pkt_len = buffer->data_len = len;
    buffer->ol_flags = 0;
    return true;
}

/* Adds bytes to a chain, with more buffers as it needs them. */
static bool append(struct rte_mbuf *first, const char *bytes, uint32_t len) {
    struct rte_mbuf *last = rte_pktmbuf_lastseg(first);
    while (len > 0) {
        if (rte_pktmbuf_tailroom(last) == 0) {
            if (!(last = last->next = rte_pktmbuf_alloc(first->pool)))
                return false;
            first->nb_segs++;
        }
        uint16_t part = RTE_MIN(len, (uint32_t)rte_pktmbuf_tailroom(last));
        memcpy(rte_pktmbuf_mtod_offset(last, char *, last->data_len), bytes, part);
        last->data_len += part;
        first->pkt_len += part;
        bytes += part;
        len -= part;
    }
    return true;
}

__rte_noinline static struct rte_mbuf *copy(struct rte_mempool *pool, const struct outgoing *frame) {
    /* No driver passes on a longer frame whole. */
    if ((size_t)frame->head_len + frame->payload_len > UINT16_MAX)
        return NULL;
    struct rte_mbuf *buffer = rte_pktmbuf_alloc(pool);
    if (buffer && append(buffer, frame->head, frame->head_len) &&
        append(buffer, frame->payload, frame->payload_len))
        return buffer;
    rte_pktmbuf_free(buffer);
    return NULL;
}

/* Sends frames in order until one finds no room, and returns how many went. `came_in` has, by
 * position, the buffers that frames came in. Those that the device takes become NULL there. */
size_t fibline_send(uint16_t port, uint16_t queue, struct rte_mempool *pool, struct outgoing *frames,
                    uint16_t count, struct rte_mbuf **came_in, size_t positions) {
    enum { GROUP = 64 };
    struct rte_mbuf *buffers[count + 1];
    uint16_t ready = 0, sent = 0, more = 1;
    for (uint16_t n = 0; n < count; n++) {
        uint32_t position = frames[n].position;
        buffers[n] = position < positions ? came_in[position] : NULL;
        if (buffers[n])
            came_in[position] = NULL;
    }
    /* The driver takes each group while its buffers are still in the first cache. */
    while (sent == ready && ready < count && more > 0) {
        uint16_t end = RTE_MIN((int)count, ready + GROUP);
        for (uint16_t n = ready; n < end; n++) {
            /* A frame starts here as a rule. A prefetch is harmless at any address. */
            __builtin_prefetch(buffers[n], 1);
            __builtin_prefetch(RTE_PTR_ADD(buffers[n], sizeof **buffers + RTE_PKTMBUF_HEADROOM), 1);
        }
        for (; ready < end; ready++) {
            struct outgoing *frame = &frames[ready];
            frame->is_in_place = buffers[ready] && write_head(buffers[ready], frame);
            if (frame->is_in_place)
                continue;
            if (buffers[ready])
                came_in[frame->position] = buffers[ready];
            if (!(buffers[ready] = copy(pool, frame)))
                break;
        }
        do {
            sent += more = rte_eth_tx_burst(port, queue, buffers + sent, ready - sent);
        } while (sent < ready && more > 0);
        if (ready < end)
            break;
    }
    for (uint16_t n = sent; n < count; n++) {
        if (n < ready && !frames[n].is_in_place)
            rte_pktmbuf_free(buffers[n]);
        else if (buffers[n])
            came_in[frames[n].position] = buffers[n];
    }
    return sent;
}
