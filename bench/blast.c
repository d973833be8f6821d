/* Sends COUNT copies of a 60-byte UDP frame from the lab's host a to its host b.
 *
 *   blast COUNT */
#define _GNU_SOURCE
#include <linux/if_packet.h>
#include <net/if.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>

enum { BURST = 100 };

static unsigned char frame[60] = {
    2, 0, 0, 0, 1, 1, 2, 0, 0, 0, 1, 2, 8, 0,
    0x45, 0, 0, 46, 0, 0, 0, 0, 64, 17, 0xeb, 0x95, 198, 18, 1, 2, 198, 18, 2, 3,
    0, 9, 0, 9, 0, 26,
};

int main(int argc, char **argv) {
    int sender = socket(AF_PACKET, SOCK_RAW, 0), on = 1;
    struct sockaddr_ll port = {.sll_family = AF_PACKET, .sll_ifindex = (int)if_nametoindex("eth0")};
    if (argc != 2 || bind(sender, (struct sockaddr *)&port, sizeof port) != 0 ||
        setsockopt(sender, SOL_PACKET, PACKET_QDISC_BYPASS, &on, sizeof on) != 0) {
        perror("blast COUNT");
        return 1;
    }
    struct iovec bytes = {frame, sizeof frame};
    struct mmsghdr messages[BURST];
    for (int n = 0; n < BURST; n++)
        messages[n] = (struct mmsghdr){.msg_hdr = {.msg_iov = &bytes, .msg_iovlen = 1}};
    for (long left = atol(argv[1]); left > 0; left -= BURST)
        sendmmsg(sender, messages, BURST, 0);
    return 0;
}
