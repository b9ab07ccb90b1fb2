/* hopper FILE WITNESS: for 30 seconds at most, never keeps a pid for longer than it takes to fork. Each generation that
 * can open FILE counts up in WITNESS. */
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <time.h>
#include <unistd.h>

int main(int argc, char **argv) {
    if (argc != 3) return 2;
    signal(SIGTERM, SIG_IGN);
    signal(SIGHUP, SIG_IGN);
    int witness = open(argv[2], O_WRONLY | O_CREAT, 0644);
    time_t end = time(NULL) + 30;
    for (long generation = 0; generation < 200000 && time(NULL) < end; generation++) {
        if (fork() > 0) _exit(0);
        setsid();
        int file = open(argv[1], O_WRONLY);
        char count[24];
        if (file >= 0 && pwrite(witness, count, sprintf(count, "%ld\n", generation), 0) > 0) close(file);
    }
    return 0;
}
