/* Runs a program as the terminal's foreground job, as a shell would. Ctrl-C then reaches gdb alone, and not
   memvet, npx, the test runner or the program under test.

   usage: memvet-foreground <program> [argument...] */
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <termios.h>
#include <unistd.h>

enum { EXIT_NOT_STARTED = 127 };

static pid_t program_pid;

/* Lets gdb restore the terminal's settings before it exits. */
static void forward_signal(int signal_number) { kill(program_pid, signal_number); }

static _Noreturn void execute_in_foreground(char **command, bool has_terminal) {
  prctl(PR_SET_PDEATHSIG, SIGKILL);
  if (has_terminal) {
    setpgid(0, 0);
    tcsetpgrp(STDIN_FILENO, getpid());
  }
  signal(SIGTTOU, SIG_DFL);
  execv(command[0], command);
  perror(command[0]);
  _exit(EXIT_NOT_STARTED);
}

int main(int argc, char **argv) {
  if (argc < 2) return EXIT_NOT_STARTED;
  prctl(PR_SET_PDEATHSIG, SIGTERM);
  bool has_terminal = tcgetpgrp(STDIN_FILENO) == getpgrp();
  signal(SIGTTOU, SIG_IGN);
  program_pid = fork();
  if (program_pid < 0) return EXIT_NOT_STARTED;
  if (program_pid == 0) execute_in_foreground(argv + 1, has_terminal);
  signal(SIGTERM, forward_signal);
  signal(SIGHUP, forward_signal);
  signal(SIGINT, SIG_IGN);

  int status = 0;
  while (waitpid(program_pid, &status, has_terminal ? WUNTRACED : 0) == program_pid) {
    /* After a hangup, only the foreground process group has received SIGHUP. */
    if (has_terminal && tcsetpgrp(STDIN_FILENO, getpgrp()) != 0) kill(0, SIGHUP);
    if (!WIFSTOPPED(status)) break;
    /* Ctrl-Z suspends the whole job, and "fg" resumes it here. */
    kill(0, SIGTSTP);
    if (tcgetpgrp(STDIN_FILENO) == getpgrp()) tcsetpgrp(STDIN_FILENO, program_pid);
    kill(-program_pid, SIGCONT);
  }
  return WIFEXITED(status) ? WEXITSTATUS(status) : EXIT_NOT_STARTED;
}
