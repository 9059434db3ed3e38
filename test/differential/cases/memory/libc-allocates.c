// Blocks that glibc makes for its caller.
#define _GNU_SOURCE
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

long run_asprintf(void) {
  char *text;
  long length = asprintf(&text, "%d", 1234); // BUG leak
  text = NULL;
  return length;
}

long run_realpath(void) {
  return realpath("/", NULL) != NULL; // BUG leak
}

long run_memstream(void) {
  char *text;
  size_t size;
  FILE *stream = open_memstream(&text, &size);
  fputs("hello", stream);
  fclose(stream);
  free(text);
  return size;
}
