/* Tries each way of mounting on the folders a, b and c, and names those that work. It needs a mount namespace. */
#include <stdio.h>
#include <sys/mount.h>
#include <sys/syscall.h>
#include <unistd.h>

static void report(const char *route, long result) {
    if (result >= 0)
        printf("%s ", route);
}

int main(void) {
    report("bind", mount("a", "c", NULL, MS_BIND, NULL));
    report("private", mount(NULL, "c", NULL, MS_PRIVATE, NULL));
    report("overlay", mount("none", "c", "overlay", 0, "lowerdir=a:b"));
    report("magic", mount("none", "c", "overlay", MS_MGC_VAL, "lowerdir=a:b"));
    report("fsopen", syscall(SYS_fsopen, "overlay", 0));
    return 0;
}
