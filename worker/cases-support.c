/* Formatting and memory for the other files. A test may run on a small stack, and its heap is what is being checked. */
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "cases.h"

enum { MAX_NAME_LENGTH = 1023 };

static char *append_hex(char *hex, const char *text, size_t max_length) {
  for (size_t i = 0; text && text[i] && i < max_length; i++) {
    *hex++ = "0123456789abcdef"[(unsigned char)text[i] >> 4];
    *hex++ = "0123456789abcdef"[text[i] & 15];
  }
  *hex = '\0';
  return hex;
}

static char text_buffer[2 * PATH_MAX + 1];

const char *encode_hex(const char *text) {
  append_hex(text_buffer, text, PATH_MAX);
  return text_buffer;
}

const char *encode_name(const char *prefix, const char *group, const char *name) {
  char *end = append_hex(stpcpy(stpcpy(text_buffer, prefix), " "), group, MAX_NAME_LENGTH);
  append_hex(stpcpy(end, "."), name, MAX_NAME_LENGTH);
  return text_buffer;
}

char *append_number(char *text, const char *prefix, unsigned number) {
  char *end = stpcpy(text, prefix) + 1;
  for (unsigned rest = number / 10; rest > 0; rest /= 10) end++;
  *end = '\0';
  char *digit = end;
  do *--digit = '0' + number % 10;
  while (number /= 10);
  return end;
}

const char *read_descriptor_target(int descriptor, struct stat *status) {
  static char target[PATH_MAX];
  char link[32];
  append_number(link, "/proc/self/fd/", descriptor);
  ssize_t length = readlink(link, target, sizeof target - 1);
  if (length < 0 || (status && stat(link, status) != 0)) return NULL;
  target[length] = '\0';
  return target;
}

void *map_memory(size_t size, int sharing) {
  void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, sharing | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  if (memory != MAP_FAILED) return memory;
  perror("memvet: cannot map memory to follow the program's cases");
  abort();
}
