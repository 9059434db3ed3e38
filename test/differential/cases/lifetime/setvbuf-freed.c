// exit flushes the stream from a buffer that is gone.
#include <stdio.h>
#include <stdlib.h>

static FILE *sink;

long run(void) {
  char *buffer = malloc(256);
  sink = fopen("/dev/null", "w");
  setvbuf(sink, buffer, _IOFBF, 256);
  fputs("pending", sink);
  free(buffer); // BUG invalid-read
  return 1;
}
