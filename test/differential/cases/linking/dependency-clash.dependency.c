// cflags: -fno-builtin
int ffs(int x) {
  return x * 100;
}
