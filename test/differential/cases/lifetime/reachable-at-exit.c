// A table that lives as long as the program is no leak.
#include <stdlib.h>
#include <string.h>

static char **table;

long run(void) {
  table = calloc(2, sizeof *table);
  table[1] = strdup("kept");
  return strlen(table[1]);
}
