// Only glibc's pointer into the block is left.
#include <string.h>

long run(void) {
  char *words = strdup("one two three"); // BUG leak
  long length = strlen(strtok(words, " "));
  words = NULL;
  return length;
}
