// The library defines optind, and glibc's getopt must use that one.
#include <unistd.h>

int optind = 2;

long run(void) {
  char *argv[] = {"tool", "-a", "-b", "rest", NULL};
  int option = getopt(4, argv, "ab");
  return option * 100 + optind;
}
