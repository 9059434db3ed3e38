// Ending one's own worker is no fault.
#include <signal.h>
#include <sys/wait.h>
#include <unistd.h>

long run(void) {
  int ready[2];
  int status;
  char byte = 0;
  pipe(ready);
  pid_t child = fork();
  if (child < 0)
    return -1;
  if (child == 0) {
    write(ready[1], &byte, 1);
    for (;;)
      pause();
  }
  read(ready[0], &byte, 1);
  kill(child, SIGKILL);
  waitpid(child, &status, 0);
  close(ready[0]);
  close(ready[1]);
  return WTERMSIG(status);
}
