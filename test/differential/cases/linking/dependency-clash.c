// cflags: -fno-builtin
// The dependency defines a name of glibc's. It wins only where the program itself links the dependency.
// oracle: each build
int ffs(int x);

long run(void) {
  return ffs(4);
}
