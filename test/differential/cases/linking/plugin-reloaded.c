// Each load of the plugin starts afresh, and each unload runs its destructor.
#include <dlfcn.h>
#include "../trace.h"

static long count_twice(void) {
  void *plugin = dlopen("../plugin.so", RTLD_NOW);
  if (!plugin)
    return -1;
  int (*count)(void) = dlsym(plugin, "count");
  count();
  long result = count();
  dlclose(plugin);
  trace("closed");
  return result;
}

long run_first(void) {
  return count_twice();
}

long run_second(void) {
  return count_twice();
}
