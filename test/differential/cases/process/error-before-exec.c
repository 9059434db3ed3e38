// The child's log ends at exec, with no last record.
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

long run(void) {
  if (fork() == 0) {
    char *block = malloc(4);
    block[4] = 0; // BUG invalid-write
    execl("/bin/true", "true", (char *)NULL);
    _exit(127);
  }
  return wait(NULL) > 0;
}
