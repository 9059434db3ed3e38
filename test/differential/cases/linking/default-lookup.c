// Finds its own functions by name, as interpreters do.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stddef.h>

int command_add(void) {
  return 11;
}

long run_default(void) {
  int (*command)(void) = dlsym(RTLD_DEFAULT, "command_add");
  return command ? command() : -1;
}

long run_program_handle(void) {
  void *program = dlopen(NULL, RTLD_NOW);
  int (*command)(void) = dlsym(program, "command_add");
  long result = command ? command() : -1;
  dlclose(program);
  return result;
}
