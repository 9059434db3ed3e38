// Unlike atexit, on_exit does not tie its handler to the library.
#include <stdlib.h>
#include "../trace.h"

static void clean_up(int status, void *block) {
  trace(status == 0 ? "status 0" : "another status");
  free(block);
  free(block); // BUG invalid-free
}

long run(void) {
  return on_exit(clean_up, malloc(8));
}
