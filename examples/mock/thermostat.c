#define _GNU_SOURCE
#include "thermostat.h"

#include <stdio.h>
#include <stdlib.h>

int should_heat(const char *room, double target) {
  char *name;
  double celsius;
  if (asprintf(&name, "%s/temperature", room) < 0) return -1;
  int status = sensor_read(name, &celsius);
  free(name);
  return status < 0 ? -1 : celsius < target;
}
