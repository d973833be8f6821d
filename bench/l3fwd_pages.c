/* Linked into l3fwd with --wrap=rte_eal_init. With --no-huge DPDK maps plain memory; this asks for
 * transparent huge pages under it, as fibline's tables have. l3fwd.py checks that they came. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <rte_memory.h>
#include <rte_mempool.h>

int __real_rte_eal_init(int argc, char **argv);

/* DPDK backs its heap with a memfd, on which Linux ignores the advice by default. Refused one, it
 * maps anonymous memory. The call is in a shared library, which --wrap does not reach. */
int memfd_create(const char *name, unsigned flags) {
    if (strcmp(name, "nohuge") == 0) {
        errno = ENOSYS;
        return -1;
    }
    return (int)syscall(SYS_memfd_create, name, flags);
}

/* On small pages DPDK would start each buffer on a page of its own, where all compete for the same
 * sets of the cache. This packs them as they lie on huge pages, and as fibline's DPDK ports do. */
struct rte_mempool *rte_mempool_create_empty(const char *name, unsigned count, unsigned size,
                                             unsigned cached, unsigned private_size, int node,
                                             unsigned flags) {
    typeof(&rte_mempool_create_empty) create = dlsym(RTLD_NEXT, __func__);
    return create(name, count, size, cached, private_size, node, flags | RTE_MEMPOOL_F_NO_IOVA_CONTIG);
}

static int advise(const struct rte_memseg_list *list, void *unused) {
    (void)unused;
    return madvise(list->base_va, list->len, MADV_HUGEPAGE);
}

int __wrap_rte_eal_init(int argc, char **argv) {
    int parsed = __real_rte_eal_init(argc, argv);
    return parsed < 0 || rte_memseg_list_walk(advise, NULL) != 0 ? -1 : parsed;
}
