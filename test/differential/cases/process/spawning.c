// Each way to start a program, all of them clean.
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

extern char **environ;

long run_vfork(void) {
  int status;
  if (vfork() == 0) {
    execl("/bin/sh", "sh", "-c", "exit 3", (char *)NULL);
    _exit(127);
  }
  wait(&status);
  return WEXITSTATUS(status);
}

long run_system(void) {
  return WEXITSTATUS(system("exit 4"));
}

long run_popen(void) {
  long number = -1;
  FILE *output = popen("echo 56", "r");
  fscanf(output, "%ld", &number);
  pclose(output);
  return number;
}

long run_posix_spawn(void) {
  char *argv[] = {"false", NULL};
  pid_t child;
  int status;
  if (posix_spawn(&child, "/bin/false", NULL, NULL, argv, environ))
    return -1;
  waitpid(child, &status, 0);
  return WEXITSTATUS(status);
}
