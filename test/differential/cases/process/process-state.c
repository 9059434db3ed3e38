// ldflags: -lm
// Each setting starts at its default, and lasts until the next call.
#include <fenv.h>
#include <locale.h>
#include <stdlib.h>
#include <sys/stat.h>

long run_umask(void) {
  return umask(077);
}

long run_change(void) {
  long before = fegetround() + MB_CUR_MAX;
  fesetround(FE_UPWARD);
  return setlocale(LC_ALL, "C.UTF-8") ? before : -1;
}

long run_random(void) {
  return rand();
}

long run_next_random(void) {
  return rand();
}

long run_settings(void) {
  return fegetround() * 10000L + umask(022) * 10 + MB_CUR_MAX;
}
