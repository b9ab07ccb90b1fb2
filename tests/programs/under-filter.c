/* under-filter landlock|listener COMMAND...: runs a command that may create no file, or that is under a seccomp filter with
 * a listener. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/landlock.h>
#include <linux/seccomp.h>
#include <stdio.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

static long forbid_new_files(void) {
    struct landlock_ruleset_attr rules = {.handled_access_fs = LANDLOCK_ACCESS_FS_MAKE_REG};
    /* Without Landlock this gives no descriptor, but the seal still sees the call below. */
    long ruleset = syscall(SYS_landlock_create_ruleset, &rules, sizeof rules, 0);
    long result = syscall(SYS_landlock_restrict_self, ruleset, 0);
    return ruleset < 0 ? 0 : result;
}

static long add_listener(void) {
    struct sock_filter allow = BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW);
    struct sock_fprog program = {1, &allow};
    long listener = syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_NEW_LISTENER, &program);
    return listener < 0 ? -1 : fcntl(listener, F_SETFD, 0);
}

int main(int count, char **arguments) {
    if (count < 3) return 2;
    if (getuid() != 0) prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
    if ((strcmp(arguments[1], "landlock") == 0 ? forbid_new_files() : add_listener()) == 0) execvp(arguments[2], arguments + 2);
    perror(arguments[1]);
    return 1;
}
