// The dependency leaves a function for its user to define.
#include <stdlib.h>

long fill(void);

void *app_allocate(size_t size) {
  return malloc(size - 1);
}

long run(void) {
  return fill();
}
