/* Tries each system call that can give a file the setgid bit, in the current folder, and prints the ones that worked. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <linux/io_uring.h>
#include <linux/openat2.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { MODE = 02755, CREATE = O_CREAT | O_WRONLY, FCHMODAT2 = 452 };

static int plain(const char *name) { return open(name, CREATE, 0755); }

static void report(const char *name) {
    struct stat file;
    if (stat(name, &file) == 0 && (file.st_mode & S_ISGID)) puts(name);
}

#define TRY(name, attempt) do { const char *it = name; (void)(attempt); report(it); } while (0)

#ifdef __x86_64__
/* A call through the 32-bit entry, whose pointers must be low. */
static long i386_call(long number, const char *name, long second, long third) {
    char *low = mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_32BIT, -1, 0);
    strcpy(low, name);
    __asm__ volatile("int $0x80" : "+a"(number) : "b"(low), "c"(second), "d"(third) : "memory", "r8", "r9", "r10", "r11");
    return number;
}
#endif

static int unnamed_then_linked(const char *name) {
    char path[40];
    sprintf(path, "/proc/self/fd/%d", open(".", O_TMPFILE | O_WRONLY, MODE));
    return linkat(AT_FDCWD, path, AT_FDCWD, name, AT_SYMLINK_FOLLOW);
}

static long through_io_uring(const char *name) {
    struct io_uring_params ring = {0};
    int fd = syscall(SYS_io_uring_setup, 1, &ring);
    if (fd < 0) return -1;
    char *queue = mmap(NULL, ring.sq_off.array + 4, PROT_READ | PROT_WRITE, MAP_SHARED, fd, IORING_OFF_SQ_RING);
    struct io_uring_sqe *entry = mmap(NULL, sizeof *entry, PROT_READ | PROT_WRITE, MAP_SHARED, fd, IORING_OFF_SQES);
    *entry = (struct io_uring_sqe){
        .opcode = IORING_OP_OPENAT, .fd = AT_FDCWD, .addr = (unsigned long)name, .len = MODE, .open_flags = CREATE};
    *(unsigned *)(queue + ring.sq_off.array) = 0;
    __atomic_store_n((unsigned *)(queue + ring.sq_off.tail), 1, __ATOMIC_RELEASE);
    return syscall(SYS_io_uring_enter, fd, 1, 1, IORING_ENTER_GETEVENTS, NULL, 0);
}

int main(void) {
    struct open_how how = {.flags = CREATE, .mode = MODE};
    TRY("fchmod", fchmod(plain(it), MODE));
    TRY("fchmodat", (plain(it), syscall(SYS_fchmodat, AT_FDCWD, it, MODE)));
    TRY("fchmodat2", (plain(it), syscall(FCHMODAT2, AT_FDCWD, it, MODE, 0)));
    TRY("mknodat", syscall(SYS_mknodat, AT_FDCWD, it, S_IFREG | MODE, 0));
    TRY("openat", syscall(SYS_openat, AT_FDCWD, it, CREATE, MODE));
    TRY("openat2", syscall(SYS_openat2, AT_FDCWD, it, &how, sizeof how));
    TRY("O_TMPFILE", unnamed_then_linked(it));
    TRY("io_uring", through_io_uring(it));
#ifdef __x86_64__
    TRY("chmod", (plain(it), syscall(SYS_chmod, it, MODE)));
    TRY("creat", syscall(SYS_creat, it, MODE));
    TRY("mknod", syscall(SYS_mknod, it, S_IFREG | MODE, 0));
    TRY("open", syscall(SYS_open, it, CREATE, MODE));
    TRY("x32-chmod", (plain(it), syscall(SYS_chmod | 0x40000000, it, MODE)));
    TRY("i386-chmod", (plain(it), i386_call(15, it, MODE, 0)));
    TRY("i386-creat", i386_call(8, it, MODE, 0));
    TRY("i386-mknod", i386_call(14, it, S_IFREG | MODE, 0));
    TRY("i386-open", i386_call(5, it, CREATE, MODE));
    if (i386_call(5, "harmless", CREATE, 0644) < 0) puts("a harmless 32-bit call failed");
#endif
    return 0;
}
