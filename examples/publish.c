/* Publishes each argument as an event, and exits 0 once all are on the disk.
 *
 *   cc -o publish publish.c
 *   ./publish /run/homeward/events.sock NETCONF '<fan-failed xmlns="urn:example:fans"/>'
 */
#define _POSIX_C_SOURCE 200809L
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>

enum { WINDOW = 32 }; /* events sent ahead of their answers */

int main(int argc, char **argv)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    if (argc < 4 || strlen(argv[1]) >= sizeof address.sun_path) {
        fputs("usage: publish SOCKET STREAM EVENT...\n", stderr);
        return 2;
    }
    strcpy(address.sun_path, argv[1]);
    signal(SIGPIPE, SIG_IGN);
    int fd = socket(AF_UNIX, SOCK_STREAM, 0);
    FILE *answers = fdopen(fd, "r");
    if (!answers || connect(fd, (struct sockaddr *)&address, sizeof address) < 0) {
        perror(argv[1]);
        return 3;
    }
    long total = argc - 3, sent = 0, answered = 0, refused = 0;
    char line[1025];
    while (answered < total) {
        for (; sent < total && sent - answered < WINDOW; sent++)
            dprintf(fd, "EVENT %s %zu\n%s", argv[2], strlen(argv[3 + sent]), argv[3 + sent]);
        if (!fgets(line, sizeof line, answers)) {
            fprintf(stderr, "no answer to the events after %ld\n", answered);
            return 1;
        }
        if (strncmp(line, "ERR ", 4) == 0) {
            fputs(line, stderr);
            refused++;
        }
        answered = atol(line + 3); /* the number in "OK n" or "ERR n ..." */
    }
    return refused > 0;
}
