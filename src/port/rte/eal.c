/* DPDK's start and its log, for eal.rs. */
#include <errno.h>
#include <stdio.h>
#include <sys/types.h>

#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_log.h>

typedef void log_function(const char *text, size_t len, int is_error);

static ssize_t write_log(void *log, const char *text, size_t len) {
    ((log_function *)log)(text, len, rte_log_cur_msg_loglevel() <= (int)RTE_LOG_ERR);
    return len;
}

/* Returns how many arguments DPDK has taken, or a negative error number. */
int fibline_start(int count, char **arguments, log_function *log) {
    FILE *stream = fopencookie(log, "w", (cookie_io_functions_t){.write = write_log});
    if (!stream)
        return -errno;
    rte_openlog_stream(stream);
    int taken = rte_eal_init(count, arguments);
    return taken < 0 ? -rte_errno : taken;
}

const char *fibline_driver_folder(void) {
    return RTE_EAL_PMD_PATH;
}
