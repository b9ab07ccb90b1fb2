/* with-pid PID CMD...: starts CMD under a chosen pid, and prints that pid. Installed setuid, to be allowed to. */
#include <linux/sched.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

int main(int argc, char **argv) {
    if (argc < 3) return 2;
    pid_t wanted = atoi(argv[1]);
    struct clone_args args = {.exit_signal = SIGCHLD, .set_tid = (uintptr_t)&wanted, .set_tid_size = 1};
    long pid = -1;
    /* The pid's last owner may not have been reaped yet. */
    for (int tries = 0; tries < 1000 && (pid = syscall(SYS_clone3, &args, sizeof args)) < 0; tries++) usleep(10000);
    if (pid < 0) return perror("clone3"), 1;
    if (pid > 0) return printf("%ld\n", pid) < 0;
    if (setuid(getuid()) != 0 || !freopen("/dev/null", "r+", stdin) || dup2(0, 1) < 0 || dup2(0, 2) < 0) _exit(1);
    execvp(argv[2], argv + 2);
    _exit(127);
}
