/* Preloaded: the wall clock reads an hour earlier while /run/clock-back exists. */
#define _GNU_SOURCE
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

int clock_gettime(clockid_t clock, struct timespec *time) {
    int result = syscall(SYS_clock_gettime, clock, time);
    if (clock == CLOCK_REALTIME && access("/run/clock-back", F_OK) == 0) time->tv_sec -= 3600;
    return result;
}
