/* An NSS source with one group, remote-team, steered by files in /run/flaky: member-NAME makes NAME a member, slow-NAME
 * stalls the look-up of NAME's groups for up to 30 seconds, and down makes the source unavailable. accountant-NAME puts
 * NAME in the host's own group accounting, and the user rita exists while user-rita does. */
#include <errno.h>
#include <fcntl.h>
#include <grp.h>
#include <nss.h>
#include <pwd.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

enum { GID = 5000, ACCOUNTING = 2003, RITA = 5001, USERS = 100 };

static int is_set(const char *flag, const char *name) {
    char path[300];
    snprintf(path, sizeof path, "/run/flaky/%s%s", flag, name);
    return access(path, F_OK) == 0;
}

enum nss_status _nss_flaky_getpwuid_r(uid_t uid, struct passwd *user, char *buffer, size_t size, int *error) {
    (void)buffer, (void)size;
    if (is_set("down", "")) return *error = ECONNREFUSED, NSS_STATUS_UNAVAIL;
    if (uid != RITA || !is_set("user-", "rita")) return NSS_STATUS_NOTFOUND;
    *user = (struct passwd){.pw_name = "rita", .pw_passwd = "*", .pw_uid = RITA, .pw_gid = USERS, .pw_gecos = "",
                            .pw_dir = "/", .pw_shell = "/bin/bash"};
    return NSS_STATUS_SUCCESS;
}

enum nss_status _nss_flaky_getpwnam_r(const char *name, struct passwd *user, char *buffer, size_t size, int *error) {
    return _nss_flaky_getpwuid_r(strcmp(name, "rita") == 0 ? RITA : 0, user, buffer, size, error);
}

enum nss_status _nss_flaky_getgrnam_r(const char *name, struct group *group, char *buffer, size_t size, int *error) {
    static char *nobody[] = {NULL};
    (void)buffer, (void)size;
    if (is_set("down", "")) return *error = ECONNREFUSED, NSS_STATUS_UNAVAIL;
    if (strcmp(name, "remote-team") != 0) return NSS_STATUS_NOTFOUND;
    *group = (struct group){.gr_name = "remote-team", .gr_passwd = "x", .gr_gid = GID, .gr_mem = nobody};
    return NSS_STATUS_SUCCESS;
}

enum nss_status _nss_flaky_initgroups_dyn(const char *user, gid_t primary, long *count, long *room, gid_t **groups,
                                          long limit, int *error) {
    (void)primary, (void)limit;
    for (int tenths = 0; tenths < 300 && is_set("slow-", user); tenths++) {
        close(creat("/run/flaky/stalled", 0644));
        usleep(100000);
    }
    if (is_set("down", "")) return *error = ECONNREFUSED, NSS_STATUS_UNAVAIL;
    long before = *count;
    if (is_set("member-", user) && *count < *room) (*groups)[(*count)++] = GID;
    if (is_set("accountant-", user) && *count < *room) (*groups)[(*count)++] = ACCOUNTING;
    return *count > before ? NSS_STATUS_SUCCESS : NSS_STATUS_NOTFOUND;
}
