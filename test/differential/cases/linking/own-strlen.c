// cflags: -fno-builtin
// The library's string functions count their calls, to which the host must add none.
#include <stddef.h>

static long calls;

size_t strlen(const char *text) {
  size_t length = 0;
  calls++;
  while (text[length])
    length++;
  return length;
}

void *memcpy(void *to, const void *from, size_t size) {
  calls += 100;
  for (size_t i = 0; i < size; i++)
    ((char *)to)[i] = ((const char *)from)[i];
  return to;
}

long run_copy(void) {
  char copy[8];
  memcpy(copy, "abc", strlen("abc") + 1);
  return copy[2];
}

long run_count(void) {
  return calls;
}
