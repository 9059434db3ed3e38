// The dependency sees the protected function, but keeps its own in place of the hidden one.
int ask_dependency(void);

__attribute__((visibility("protected"))) int shown(void) {
  return 1;
}

__attribute__((visibility("hidden"))) int unseen(void) {
  return 2;
}

long run(void) {
  return shown() * 1000 + unseen() * 100 + ask_dependency();
}
