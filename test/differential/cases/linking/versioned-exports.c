// The caller gets the default version, and the library's versioned step still wins over glibc's.
long run(void);

int step(void) {
  return 20;
}

long first(void) {
  return 1;
}

long second(void) {
  return step() + 2;
}

__asm__(".symver first, run@V1");
__asm__(".symver second, run@@V2");
