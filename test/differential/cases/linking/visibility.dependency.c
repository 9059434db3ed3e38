int shown(void) {
  return 3;
}

int unseen(void) {
  return 4;
}

int ask_dependency(void) {
  return shown() * 10 + unseen();
}
