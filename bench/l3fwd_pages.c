/* Linked into l3fwd with --wrap=rte_eal_init. With --no-huge DPDK maps plain memory; this asks for
 * transparent huge pages under it, as fibline's tables have. */
#include <sys/mman.h>

#include <rte_memory.h>

int __real_rte_eal_init(int argc, char **argv);

static int advise(const struct rte_memseg_list *list, void *unused) {
    (void)unused;
    return madvise(list->base_va, list->len, MADV_HUGEPAGE);
}

int __wrap_rte_eal_init(int argc, char **argv) {
    int parsed = __real_rte_eal_init(argc, argv);
    return parsed < 0 || rte_memseg_list_walk(advise, NULL) != 0 ? -1 : parsed;
}
