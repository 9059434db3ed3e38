// cflags: -std=c99
// A getline that is older than POSIX's, and has other parameters.
#include <stdlib.h>

int getline(char *line, int limit) {
  for (int i = 0; i < limit; i++)
    line[i] = 'x';
  line[limit] = 0; // BUG invalid-write
  return limit;
}

long run_fits(void) {
  char line[16];
  return getline(line, 10);
}

long run_overrun(void) {
  char *line = malloc(10);
  getline(line, 10);
  free(line);
  return 0;
}
