// The library reads, and then clears, the environment.
#define _GNU_SOURCE
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

long run_path(void) {
  return strlen(getenv("PATH"));
}

long run_clear(void) {
  clearenv();
  return setenv("ONLY", "1", 1);
}

long run_count(void) {
  long count = 0;
  while (environ[count])
    count++;
  return count;
}
