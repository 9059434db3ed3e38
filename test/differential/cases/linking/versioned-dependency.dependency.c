int size_1(void) {
  return 8;
}

int size_2(void) {
  return 16;
}

__asm__(".symver size_1, size@V1");
__asm__(".symver size_2, size@@V2");
