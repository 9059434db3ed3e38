// A length that went below zero.
#include <stdlib.h>

long run(void) {
  volatile int length = -5;
  return malloc(length) == NULL; // BUG other
}
