// Nothing closes the plugin, so its destructor runs at exit.
#include <dlfcn.h>
#include <stdlib.h>

static void *plugin;

long run(void) {
  plugin = dlopen("../plugin.so", RTLD_NOW);
  return plugin ? 1 : -1;
}
