int level(void) {
  return 2;
}

int dependency_level(void) {
  return level();
}
