// The library's name wins inside a plugin, unless that is opened with RTLD_DEEPBIND.
#include <dlfcn.h>

int version(void) {
  return 1;
}

int step(void) {
  return 5;
}

static long ask(int flags) {
  void *plugin = dlopen("../plugin.so", RTLD_NOW | flags);
  if (!plugin)
    return -1;
  int (*describe)(void) = dlsym(plugin, "describe");
  long result = describe();
  dlclose(plugin);
  return result;
}

long run_plain(void) {
  return ask(0);
}

long run_deep(void) {
  return ask(RTLD_DEEPBIND);
}
