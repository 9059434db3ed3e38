// Only exit flushes this stream.
#include <stdio.h>

static FILE *log_file;

long run_write(void) {
  log_file = fopen("trace", "w");
  return fprintf(log_file, "buffered\n");
}

long run_size(void) {
  FILE *reader = fopen("trace", "r");
  fseek(reader, 0, SEEK_END);
  long size = ftell(reader);
  fclose(reader);
  return size;
}
