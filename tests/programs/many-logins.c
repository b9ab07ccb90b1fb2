/* Logins through the PAM service many-logins, without the cost of ssh.
 *   many-logins shell USER     one login that runs sh
 *   many-logins hold USER N    N logins at once, each a process of its own, until stdin closes
 *   many-logins cycle USER N   N logins in turn in this process, printing its descriptors, threads and memory twice */
#define _GNU_SOURCE
#include <grp.h>
#include <pwd.h>
#include <security/pam_appl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

static pam_handle_t *log_in(const char *user) {
    static const struct pam_conv nobody = {NULL, NULL};
    pam_handle_t *pam;
    if (pam_start("many-logins", user, &nobody, &pam) || pam_setcred(pam, PAM_ESTABLISH_CRED) || pam_open_session(pam, 0))
        exit(1);
    return pam;
}

static int log_out(pam_handle_t *pam) {
    return pam_close_session(pam, 0) || pam_setcred(pam, PAM_DELETE_CRED) || pam_end(pam, PAM_SUCCESS);
}

static int shell(const char *user) {
    struct passwd *account = getpwnam(user);
    if (!account) return 1;
    uid_t uid = account->pw_uid;
    gid_t gid = account->pw_gid;
    if (initgroups(user, gid)) return 1;
    pam_handle_t *pam = log_in(user);
    if (fork() == 0) _exit(setgid(gid) || setuid(uid) || chdir("/") || execl("/bin/sh", "sh", NULL));
    wait(NULL);
    return log_out(pam);
}

static int hold(const char *user, int count) {
    int opened[2], failed = 0, status;
    char byte = 0;
    if (pipe(opened)) return 1;
    /* A few at a time: the bus allows root only 256 connections. */
    for (int started = 0, ready = 0; ready < count;) {
        if (started == count || started - ready == 8) {
            ready += read(opened[0], &byte, 1);
        } else if (started++, fork() == 0) {
            pam_handle_t *pam = log_in(user);
            _exit(write(opened[1], &byte, 1) != 1 || read(0, &byte, 1) != 0 || log_out(pam));
        }
    }
    puts("all open");
    fflush(stdout);
    while (wait(&status) > 0) failed |= status;
    return failed != 0;
}

static int cycle(const char *user, int count) {
    char measure[40];
    sprintf(measure, "footprint %d", getpid());
    for (int done = 1; done <= count; done++)
        if (log_out(log_in(user)) || ((done == count / 10 || done == count) && system(measure))) return 1;
    return 0;
}

int main(int argc, char **argv) {
    if (argc == 3 && !strcmp(argv[1], "shell")) return shell(argv[2]);
    if (argc == 4 && !strcmp(argv[1], "hold")) return hold(argv[2], atoi(argv[3]));
    if (argc == 4 && !strcmp(argv[1], "cycle")) return cycle(argv[2], atoi(argv[3]));
    return 2;
}
