// Preloaded into a model's processes on Linux. log.py compiles it, and describes the log.
#undef _FORTIFY_SOURCE
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

static char log_path[PATH_MAX];

static void append(char kind, const char *folder, const char *name) {
    char entry[2 * PATH_MAX];
    int size = snprintf(entry, sizeof entry, "%c%s%s%s", kind, folder, *folder ? "/" : "", name);
    int log = syscall(SYS_openat, AT_FDCWD, log_path, O_WRONLY | O_APPEND | O_CLOEXEC);
    if (log < 0) return;
    if (size < (int)sizeof entry) syscall(SYS_write, log, entry, size + 1);
    close(log);
}

static void note(int start, const char *name, int writes) {
    char folder[PATH_MAX] = "", link[32];
    int error = errno;
    snprintf(link, sizeof link, "/proc/self/fd/%d", start);
    if (*name == '/' || (start == AT_FDCWD ? getcwd(folder, PATH_MAX) != NULL
                                           : readlink(link, folder, PATH_MAX - 1) > 0))
        append(writes ? 'w' : 'r', folder, name);
    errno = error;
}

__attribute__((constructor)) static void begin(void) {
    char program[PATH_MAX] = "", process[32];
    const char *path = getenv("FACTORY_OPENING_LOG");
    snprintf(log_path, sizeof log_path, "%s", path ? path : "");
    snprintf(process, sizeof process, "%d", getpid());
    append('p', "", process);
    if (readlink("/proc/self/exe", program, PATH_MAX - 1) > 0) append('r', "", program);
}

#define NEXT(function) \
    static __typeof__(function) *next; \
    if (!next) next = dlsym(RTLD_NEXT, #function)
#define OPEN(function, start, ...) \
    NEXT(function); \
    va_list rest; \
    va_start(rest, flags); \
    int mode = (flags & O_CREAT) || (flags & O_TMPFILE) == O_TMPFILE ? va_arg(rest, int) : 0; \
    va_end(rest); \
    int file = next(__VA_ARGS__, flags, mode); \
    if (file >= 0) note(start, name, flags & (O_WRONLY | O_TRUNC | O_CREAT)); \
    return file
#define FOPEN(function) \
    NEXT(function); \
    FILE *file = next(name, mode); \
    if (file) note(AT_FDCWD, name, *mode != 'r'); \
    return file

int open(const char *name, int flags, ...) { OPEN(open, AT_FDCWD, name); }
int open64(const char *name, int flags, ...) { OPEN(open64, AT_FDCWD, name); }
int openat(int at, const char *name, int flags, ...) { OPEN(openat, at, at, name); }
int openat64(int at, const char *name, int flags, ...) { OPEN(openat64, at, at, name); }
int __open_2(const char *name, int flags) { return open(name, flags); }
int __open64_2(const char *name, int flags) { return open64(name, flags); }
FILE *fopen(const char *name, const char *mode) { FOPEN(fopen); }
FILE *fopen64(const char *name, const char *mode) { FOPEN(fopen64); }
