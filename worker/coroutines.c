/* Valgrind treats a stack pointer change as a stack switch only if it exceeds the maximum frame size, and memvet
   allows large frames. So each coroutine's stack is registered with Valgrind. */
#include <dlfcn.h>
#include <pthread.h>
#include <stdarg.h>
#include <ucontext.h>
#include <valgrind/valgrind.h>

#include "buffer.h"

enum { MAX_CONTEXT_ARGUMENTS = 16 };

/* The addresses are inverted, so that the leak check does not treat them as pointers. */
typedef struct {
  uintptr_t inverted_start, inverted_end;
  unsigned id;
} RegisteredStack;

static void register_stack(uintptr_t start, uintptr_t end) {
  static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
  static Buffer registered;
  pthread_mutex_lock(&lock);
  RegisteredStack *stacks = (RegisteredStack *)(void *)registered.data;
  /* A registered stack that overlaps the new one must have been freed. */
  for (size_t i = registered.size / sizeof *stacks; i--;) {
    if (~stacks[i].inverted_start >= end || ~stacks[i].inverted_end <= start) continue;
    VALGRIND_STACK_DEREGISTER(stacks[i].id);
    registered.size -= sizeof *stacks;
    stacks[i] = stacks[registered.size / sizeof *stacks];
  }
  unsigned id = VALGRIND_STACK_REGISTER(start, end - 1);
  *(RegisteredStack *)(void *)buffer_append(&registered, sizeof *stacks) = (RegisteredStack){~start, ~end, id};
  pthread_mutex_unlock(&lock);
}

EXPORTED void makecontext(ucontext_t *context, void (*function)(void), int count, ...) {
  static __typeof__(makecontext) *real;
  if (!real) real = (__typeof__(real))(uintptr_t)dlsym(RTLD_NEXT, "makecontext");
  if (count > MAX_CONTEXT_ARGUMENTS) host_fail("makecontext is given more than 16 arguments");
  long a[MAX_CONTEXT_ARGUMENTS] = {0};
  va_list variadic_arguments;
  va_start(variadic_arguments, count);
  for (int i = 0; i < count; i++) a[i] = va_arg(variadic_arguments, long);
  va_end(variadic_arguments);
  uintptr_t start = (uintptr_t)context->uc_stack.ss_sp;
  register_stack(start, start + context->uc_stack.ss_size);
  real(context, function, count, a[0], a[1], a[2], a[3], a[4], a[5], a[6], a[7], a[8], a[9], a[10], a[11], a[12], a[13],
       a[14], a[15]);
}
