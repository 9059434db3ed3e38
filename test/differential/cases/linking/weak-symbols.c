// The first definition wins even if it is weak, and a missing weak function is null.
int missing_hook(void) __attribute__((weak));
int dependency_level(void);

__attribute__((weak)) int level(void) {
  return 1;
}

long run(void) {
  return (missing_hook ? 100 : 200) + level() * 10 + dependency_level();
}
