int version(void) {
  return 2;
}

int step(void) {
  return 6;
}

int describe(void) {
  return version() * 10 + step();
}
