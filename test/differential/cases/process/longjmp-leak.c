// The jump skips the free.
#include <setjmp.h>
#include <stdlib.h>

static jmp_buf on_error;

static void parse(void) {
  char *token = malloc(16); // BUG leak
  if (token)
    longjmp(on_error, 1);
  free(token);
}

long run(void) {
  if (setjmp(on_error))
    return 3;
  parse();
  return -1;
}
