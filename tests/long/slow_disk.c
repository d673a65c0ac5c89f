/* Preloaded, it makes all files below SLOW_FOLDER share one disk of SLOW_RATE bytes a second.
   The file SLOW_CLOCK holds the nanosecond until which that disk is busy. No signal cuts a wait short. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

static ssize_t charged(int file, ssize_t bytes) {
    static int64_t *busy;
    const char *folder = getenv("SLOW_FOLDER");
    char link[32], path[4096] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    if (bytes <= 0 || readlink(link, path, sizeof path - 1) < 0 || strncmp(path, folder, strlen(folder)))
        return bytes;
    if (!busy)
        busy = mmap(0, sizeof *busy, PROT_READ | PROT_WRITE, MAP_SHARED, open(getenv("SLOW_CLOCK"), O_RDWR), 0);
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    int64_t now = time.tv_sec * 1000000000LL + time.tv_nsec, before = *busy, end;
    do
        end = (before > now ? before : now) + (int64_t)(1e9 * bytes / atof(getenv("SLOW_RATE")));
    while (!__atomic_compare_exchange_n(busy, &before, end, 0, __ATOMIC_SEQ_CST, __ATOMIC_SEQ_CST));
    time = (struct timespec){end / 1000000000, end % 1000000000};
    while (clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &time, 0) == EINTR)
        ;
    return bytes;
}

#define SLOW(name, parameters, ...)                         \
    ssize_t name parameters {                               \
        ssize_t(*real) parameters = dlsym(RTLD_NEXT, #name); \
        return charged(file, real(file, __VA_ARGS__));      \
    }

SLOW(read, (int file, void *data, size_t size), data, size)
SLOW(write, (int file, const void *data, size_t size), data, size)
SLOW(pread, (int file, void *data, size_t size, off_t at), data, size, at)
SLOW(pwrite, (int file, const void *data, size_t size, off_t at), data, size, at)
SLOW(pread64, (int file, void *data, size_t size, off64_t at), data, size, at)
SLOW(pwrite64, (int file, const void *data, size_t size, off64_t at), data, size, at)
