// Probes whether a page is writable. The fault is handled, and is no crash.
#include <setjmp.h>
#include <signal.h>
#include <stddef.h>
#include <sys/mman.h>

static sigjmp_buf probing;

static void give_up(int number) {
  siglongjmp(probing, number);
}

long run_install(void) {
  return signal(SIGSEGV, give_up) == SIG_DFL;
}

long run_probe(void) {
  char *page = mmap(NULL, 4096, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (sigsetjmp(probing, 1))
    return 2;
  page[0] = 1;
  return -1;
}
