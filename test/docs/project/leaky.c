// A test program that passes, and leaks its stack.
#include "stack.h"

static int pops_what_was_pushed(void) {
  stack *s = stack_new();
  stack_push(s, 7);
  return stack_pop(s) == 7;
}

int main(void) { return !pops_what_was_pushed(); }
