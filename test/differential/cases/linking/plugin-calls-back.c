// The plugin uses a function and a variable of the library that opened it.
#include <dlfcn.h>

int registered;

void register_plugin(int number) {
  registered += number;
}

long run(void) {
  void *plugin = dlopen("../plugin.so", RTLD_NOW);
  if (!plugin)
    return -1;
  void (*start)(void) = dlsym(plugin, "start");
  start();
  dlclose(plugin);
  return registered;
}
