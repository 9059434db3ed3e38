extern int registered;
void register_plugin(int number);

void start(void) {
  register_plugin(7);
  registered *= 2;
}
