// A step and a helper that are each chosen by a resolver.
#include <stdlib.h>

static long sum_wide(const int *items) {
  return items[0] + items[2]; // BUG invalid-read
}

static long answer(void) {
  return 42;
}

static void *choose_sum(void) {
  return sum_wide;
}

static void *choose_answer(void) {
  return answer;
}

long sum(const int *items) __attribute__((ifunc("choose_sum")));
long run_chosen(void) __attribute__((ifunc("choose_answer")));

long run_overrun(void) {
  int *items = calloc(2, sizeof *items);
  sum(items);
  free(items);
  return 0;
}
