// The environment holds the caller's own block, until the variable is removed.
#include <stdlib.h>
#include <string.h>

static char *setting;

long run_put(void) {
  setting = strdup("DIFFERENTIAL_KEPT=12");
  return putenv(setting);
}

long run_edit(void) {
  setting[strlen(setting) - 1] = '9';
  return atol(getenv("DIFFERENTIAL_KEPT"));
}

long run_remove(void) {
  putenv(strdup("DIFFERENTIAL_LOST=1")); // BUG leak
  return unsetenv("DIFFERENTIAL_LOST");
}
