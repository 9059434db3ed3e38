// These names are the library's own, and nothing like the system calls that a host needs.
static int cell;

int read(void) {
  return cell;
}

void write(int value) {
  cell = value;
}

int poll(void) {
  return ++cell;
}

long run_store(void) {
  write(40);
  return poll();
}

long run_load(void) {
  return read();
}
