#define _GNU_SOURCE
#include "rectangle.h"

#include <stdio.h>
#include <stdlib.h>

struct rectangle {
  int width, height;
};

rectangle_t *init_rectangle(int width, int height) {
  rectangle_t *rectangle = malloc(sizeof *rectangle);
  if (rectangle) *rectangle = (rectangle_t){width, height};
  return rectangle;
}

void free_rectangle(rectangle_t *rectangle) { free(rectangle); }

int get_area(const rectangle_t *rectangle) { return rectangle->width * rectangle->height; }

int get_width(const rectangle_t *rectangle) { return rectangle->width; }

void set_width(rectangle_t *rectangle, int width) { rectangle->width = width; }

char *rectangle_to_string(const rectangle_t *rectangle) {
  char *text;
  return asprintf(&text, "%d by %d", rectangle->width, rectangle->height) < 0 ? NULL : text;
}
