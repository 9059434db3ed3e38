// glibc's place in the text lasts from one call to the next, even once the text is freed.
#include <stdlib.h>
#include <string.h>

static char *words;

long run_first(void) {
  words = strdup("a bb ccc");
  return strlen(strtok(words, " "));
}

long run_second(void) {
  return strlen(strtok(NULL, " "));
}

long run_stale(void) {
  free(words);
  strtok(NULL, " "); // BUG invalid-read
  return 0;
}
