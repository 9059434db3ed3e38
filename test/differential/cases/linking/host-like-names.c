// Plain names that a host might well export itself.
int buffer = 1;
int mailbox = 2;
int channel = 3;

int call(void) {
  return 10;
}

int reply(void) {
  return 20;
}

int die(void) {
  return 30;
}

long run(void) {
  return buffer + mailbox + channel + call() + reply() + die();
}
