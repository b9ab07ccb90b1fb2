/* Preloaded, this makes the kernel look older than 6.5 by hiding SO_PEERPIDFD. It creates /run/rbacd/asked when it does. */
#include <errno.h>
#include <fcntl.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { PEER_PIDFD = 77 };

int getsockopt(int socket, int level, int name, void *value, socklen_t *length) {
    if (level != SOL_SOCKET || name != PEER_PIDFD)
        return syscall(SYS_getsockopt, socket, level, name, value, length);
    close(creat("/run/rbacd/asked", 0600));
    errno = ENOPROTOOPT;
    return -1;
}
