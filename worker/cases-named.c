#include "cases-named.h"

#include <pthread.h>

/* The frame address of the open case's wrapper, if that is a named case. */
static const void *open_frame;
static pthread_t open_thread;

/* Returns the integer result inverted: after a void function it is a stale value, such as a pointer to a lost block.
   Valgrind's macro keeps a copy on the stack, so this function must return before any leak check. */
__attribute__((noinline)) static CallResult call_original(OrigFn original, const CallArguments *arguments) {
  const long *w = arguments->words;
  CallResult result;
#if defined(__x86_64__)
  __asm__ volatile(".irp n,0,1,2,3,4,5,6,7\n movsd 8*\\n(%0), %%xmm\\n\n .endr" ::"r"(arguments->doubles)
                   : "xmm0", "xmm1", "xmm2", "xmm3", "xmm4", "xmm5", "xmm6", "xmm7", "memory");
#elif defined(__aarch64__)
  __asm__ volatile(".irp n,0,1,2,3,4,5,6,7\n ldr d\\n, [%0, 8*\\n]\n .endr" ::"r"(arguments->doubles)
                   : "d0", "d1", "d2", "d3", "d4", "d5", "d6", "d7", "memory");
#endif
  CALL_FN_W_12W(result.word, original, w[0], w[1], w[2], w[3], w[4], w[5], w[6], w[7], w[8], w[9], w[10], w[11]);
#if defined(__x86_64__)
  __asm__ volatile("movsd %%xmm0, %0" : "=m"(result.double_value));
#elif defined(__aarch64__)
  __asm__ volatile("str d0, %0" : "=m"(result.double_value));
#endif
  result.word = ~result.word;
  return result;
}

CallResult memvet_run_named_case(OrigFn original, const char *name, const CallArguments *arguments) {
  /* A call that is no deeper than the open case's shows that the case exited by longjmp or an exception. */
  const void *frame = __builtin_frame_address(0);
  if (open_frame && pthread_equal(open_thread, pthread_self()) && frame >= open_frame) end_case(CASE_FAILED);
  bool is_case = !is_case_open();
  if (is_case) {
    open_frame = frame;
    open_thread = pthread_self();
    begin_case("named", NULL, name);
  }
  volatile CallResult result = call_original(original, arguments);
  if (is_case) {
    open_frame = NULL;
    end_case(CASE_PASSED);
  }
  CallResult returned = result;
#if defined(__x86_64__)
  /* In place, since a copy in another register would become an argument of the next case and hide the block. */
  __asm__("not %0" : "+a"(returned.word));
#elif defined(__aarch64__)
  returned.word = ~returned.word;
  __asm__ volatile("ldr d0, %0" ::"m"(result.double_value) : "d0");
#endif
  return returned;
}
