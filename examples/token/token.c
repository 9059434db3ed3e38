#define _GNU_SOURCE
#include "token.h"

#include <errno.h>
#include <stdio.h>
#include <sys/random.h>
#include <time.h>

static int draw(unsigned *number) {
  ssize_t size;
  do size = getrandom(number, sizeof *number, 0);
  while (size < 0 && errno == EINTR);
  return size == sizeof *number ? 0 : -1;
}

char *token_new(const char *user) {
  unsigned number;
  char *token;
  if (draw(&number) < 0) return NULL;
  return asprintf(&token, "%ld-%08x-%s", (long)time(NULL), number, user) < 0 ? NULL : token;
}

int token_is_fresh(const char *token) {
  long issued;
  return sscanf(token, "%ld-", &issued) == 1 && time(NULL) - issued < 3600;
}
