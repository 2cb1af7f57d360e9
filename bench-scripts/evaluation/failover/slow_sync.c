/* Preloaded into a replica, this gives it a slow disk whenever a file in the directory SLOW_SYNC
 * says so. Each file holds a time in milliseconds.
 *
 * always  delays every sync.
 * once    delays the next sync, and is then removed.
 */
#define _GNU_SOURCE
#include <stdio.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

static void delay_by(const char *name, int is_once) {
    const char *directory = getenv("SLOW_SYNC");
    char path[4096];
    long millis = 0;
    if (!directory || snprintf(path, sizeof path, "%s/%s", directory, name) >= (int)sizeof path) {
        return;
    }
    FILE *file = fopen(path, "r");
    if (!file) {
        return;
    }
    int is_read = fscanf(file, "%ld", &millis) == 1;
    fclose(file);
    if (is_read && millis > 0 && (!is_once || unlink(path) == 0)) {
        struct timespec left = {millis / 1000, millis % 1000 * 1000000};
        while (nanosleep(&left, &left) != 0) {
        }
    }
}

static int sync_late(long call, int fd) {
    delay_by("always", 0);
    delay_by("once", 1);
    return syscall(call, fd);
}

int fsync(int fd) { return sync_late(SYS_fsync, fd); }

int fdatasync(int fd) { return sync_late(SYS_fdatasync, fd); }
