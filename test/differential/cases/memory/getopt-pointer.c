// optarg outlives the argument that it points into.
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

long run_parse(void) {
  char *argv[] = {"tool", strdup("-n42"), NULL};
  long option = getopt(2, argv, "n:");
  free(argv[1]);
  return option;
}

long run_stale(void) {
  return optarg[0] == '4'; // BUG invalid-read
}
