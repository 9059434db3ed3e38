/* Fails C++'s operator new as the standard says: by the new-handler if there is one, and then by std::bad_alloc. */
#include <dlfcn.h>

#include "sweep-helper.h"

typedef void NewHandler(void);
typedef NewHandler *GetNewHandler(void);

/* A plugin's C++ runtime is not in the global scope, and a statically linked runtime may lack `symbol`. */
static void *find_in_runtime(const char *symbol) {
  static const char *const runtimes[] = {"libstdc++.so.6", "libc++.so.1"};
  void *found = find_symbol(RTLD_DEFAULT, symbol);
  *host->library_running = false;
  for (size_t i = 0; !found && i < sizeof runtimes / sizeof *runtimes; i++) {
    void *runtime = dlopen(runtimes[i], RTLD_LAZY);
    if (runtime) found = dlsym(runtime, symbol);
  }
  *host->library_running = true;
  if (!found) host_fail("cannot throw std::bad_alloc, since no C++ runtime is installed");
  return found;
}

void *handle_operator_new(const Thunk *thunk, Registers *registers) {
  unsigned function = thunk->import.function;
  if (!*host->library_running || !should_fail_allocation(function)) return thunk->real;
  /* A nothrow form skips the new-handler, since C could not catch an exception from it. */
  if (thunk->import.traits & TRAIT_GIVES_ZERO) return return_from_thunk(registers, 0);
  GetNewHandler *get_handler = (GetNewHandler *)(uintptr_t)find_in_runtime("_ZSt15get_new_handlerv");
  for (NewHandler *handler; (handler = get_handler());) {
    handler();
    if (!is_failing_persistently(function)) return thunk->real;
  }
  return find_in_runtime("_ZSt17__throw_bad_allocv");
}
