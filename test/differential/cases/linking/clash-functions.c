// glibc exports step, advance and error too.
int step(int x) {
  return x + 1;
}

int advance(int x) {
  return step(x) * 2;
}

int error(int code) {
  return code + 100;
}

long run(void) {
  return error(advance(3));
}
