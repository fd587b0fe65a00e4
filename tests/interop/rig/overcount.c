/* Preloaded, this has a write of the words in $OVERCOUNT report one byte more than it was given.
 * Rust's `write_all` panics at that, so a test can make any task panic in a binary as it ships. */
#define _GNU_SOURCE
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

static int is_marked(const void *bytes, size_t count) {
    const char *words = getenv("OVERCOUNT");
    return words && memmem(bytes, count, words, strlen(words));
}

ssize_t write(int file, const void *bytes, size_t count) {
    return is_marked(bytes, count) ? (ssize_t)count + 1 : syscall(SYS_write, file, bytes, count);
}

ssize_t pwrite64(int file, const void *bytes, size_t count, off64_t offset) {
    return is_marked(bytes, count) ? (ssize_t)count + 1
                                   : syscall(SYS_pwrite64, file, bytes, count, offset);
}

ssize_t send(int file, const void *bytes, size_t count, int flags) {
    return is_marked(bytes, count) ? (ssize_t)count + 1
                                   : sendto(file, bytes, count, flags, NULL, 0);
}
