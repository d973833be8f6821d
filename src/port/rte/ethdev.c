/* Setting up and asking an Ethernet device, for device.rs. Failures are negative error numbers. */
#include <errno.h>
#include <stdbool.h>
#include <string.h>

#include <rte_dev.h>
#include <rte_ethdev.h>

/* An Ethernet header, two VLAN tags and the check sequence. */
enum { FRAME_OVERHEAD = RTE_ETHER_HDR_LEN + 2 * RTE_VLAN_HLEN + RTE_ETHER_CRC_LEN };

static const uint64_t FLOW_FIELDS = RTE_ETH_RSS_IP | RTE_ETH_RSS_TCP | RTE_ETH_RSS_UDP;

struct abilities {
    uint16_t receive_queues, send_queues, mtu;
    bool has_rss;
    struct rte_ether_addr mac;
};

/* The first port of the device with this name. */
int fibline_find(const char *name) {
    uint16_t port;
    struct rte_eth_dev_info info;
    RTE_ETH_FOREACH_DEV(port)
        if (rte_eth_dev_info_get(port, &info) == 0 && strcmp(rte_dev_name(info.device), name) == 0)
            return port;
    return -ENODEV;
}

int fibline_abilities(uint16_t port, struct abilities *found) {
    struct rte_eth_dev_info info;
    int status = rte_eth_dev_info_get(port, &info);
    if (status != 0)
        return status;
    bool chains = info.rx_offload_capa & RTE_ETH_RX_OFFLOAD_SCATTER &&
                  info.tx_offload_capa & RTE_ETH_TX_OFFLOAD_MULTI_SEGS;
    uint32_t room = chains ? UINT16_MAX : RTE_MBUF_DEFAULT_DATAROOM;
    uint32_t longest = RTE_MIN(info.max_rx_pktlen, room);
    found->mtu = RTE_MAX(RTE_MIN(info.max_mtu, (int)longest - FRAME_OVERHEAD), RTE_ETHER_MTU);
    found->receive_queues = info.max_rx_queues;
    found->send_queues = info.max_tx_queues;
    found->has_rss = info.flow_type_rss_offloads & FLOW_FIELDS;
    return rte_eth_macaddr_get(port, &found->mac);
}

int fibline_configure(uint16_t port, uint16_t receive_queues, uint16_t send_queues, uint16_t mtu) {
    struct rte_eth_dev_info info;
    int status = rte_eth_dev_info_get(port, &info);
    if (status != 0)
        return status;
    struct rte_eth_conf setup = {
        .rxmode = {.mtu = mtu, .offloads = info.rx_offload_capa & RTE_ETH_RX_OFFLOAD_SCATTER},
        .txmode.offloads = info.tx_offload_capa & RTE_ETH_TX_OFFLOAD_MULTI_SEGS,
    };
    if (receive_queues > 1 && info.flow_type_rss_offloads & FLOW_FIELDS) {
        setup.rxmode.mq_mode = RTE_ETH_MQ_RX_RSS;
        setup.rx_adv_conf.rss_conf.rss_hf = info.flow_type_rss_offloads & FLOW_FIELDS;
    }
    return rte_eth_dev_configure(port, receive_queues, send_queues, &setup);
}

int fibline_start_queues(uint16_t port, uint16_t receive_queues, uint16_t send_queues,
                         uint16_t slots, struct rte_mempool *pool) {
    uint16_t receive_slots = slots, send_slots = slots;
    int node = rte_eth_dev_socket_id(port);
    int status = rte_eth_dev_adjust_nb_rx_tx_desc(port, &receive_slots, &send_slots);
    for (uint16_t queue = 0; status == 0 && queue < receive_queues; queue++)
        status = rte_eth_rx_queue_setup(port, queue, receive_slots, node, NULL, pool);
    for (uint16_t queue = 0; status == 0 && queue < send_queues; queue++)
        status = rte_eth_tx_queue_setup(port, queue, send_slots, node, NULL);
    return status == 0 ? rte_eth_dev_start(port) : status;
}

/* Gives the device up with all its ports, so that it can be probed again. */
void fibline_remove(uint16_t port) {
    struct rte_eth_dev_info info;
    bool is_known = rte_eth_dev_info_get(port, &info) == 0;
    rte_eth_dev_stop(port);
    rte_eth_dev_close(port);
    if (is_known)
        rte_dev_remove(info.device);
}

bool fibline_has_link(uint16_t port) {
    struct rte_eth_link link;
    return rte_eth_link_get_nowait(port, &link) == 0 && link.link_status == RTE_ETH_LINK_UP;
}

/* The frames that came but never reached a queue: for want of room, or as damaged. */
int fibline_drops(uint16_t port, uint64_t *drops) {
    struct rte_eth_stats stats;
    int status = rte_eth_stats_get(port, &stats);
    if (status == 0)
        *drops = stats.imissed + stats.ierrors;
    return status;
}
