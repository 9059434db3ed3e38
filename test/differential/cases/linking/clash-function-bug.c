// The bug is reached only if the library's own warn wins over glibc's.
#include <stdlib.h>

void warn(char *text) {
  text[4] = '!'; // BUG invalid-write
}

long run(void) {
  char *text = calloc(4, 1);
  warn(text);
  free(text);
  return 0;
}
