#include <sclib.h>

PYO(extremes, 2, 1, 1);
PYO_TYPES(extremes, 2, DOUBLE, DOUBLE);
PYI(extremes, 2, 3, 1);
PYI_TYPES(extremes, 2, DOUBLE, INT);
void extremes(double *least, double *most, double *values, int *count) {
  *least = *most = values[0];
  for (int i = 1; i < *count; i++) {
    if (values[i] < *least) *least = values[i];
    if (values[i] > *most) *most = values[i];
  }
}
