// The library and glibc must see the same copy of each of glibc's variables.
#define _GNU_SOURCE
#include <errno.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

long run_timezone(void) {
  setenv("TZ", "EST5EDT", 1);
  tzset();
  return timezone + daylight;
}

long run_getopt(void) {
  char *argv[] = {"tool", "-n", "42", "-x", NULL};
  opterr = 0;
  getopt(4, argv, "n:");
  long number = atol(optarg);
  getopt(4, argv, "n:");
  return number * 10000 + optopt * 10 + optind;
}
