// cflags: -fno-builtin
// Both copies overlap.
#include <string.h>

long run(void) {
  char text[32] = "abcdefghijkl";
  strcpy(text, text + 2); // BUG overlap
  strncpy(text, text + 1, 8); // BUG overlap
  return 0;
}
