#include <stdio.h>

int can_open(const char *path) {
  FILE *file = fopen(path, "r");
  return file && fclose(file) == 0;
}
