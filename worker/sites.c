#include "sites.h"

#include <stdarg.h>
#include <stdio.h>

#include "checker.h"

enum { MAX_SITES_PER_CALL = 256 };

unsigned site_error_count;
static unsigned reported_site_count;
static void *reported_sites[MAX_SITES_PER_CALL];

void clear_reported_sites(void) { reported_site_count = 0; }

void report_site_error(void *site, const char *format, ...) {
  for (unsigned i = 0; i < reported_site_count; i++)
    if (reported_sites[i] == site) return;
  if (reported_site_count >= MAX_SITES_PER_CALL) return;
  reported_sites[reported_site_count++] = site;
  site_error_count++;
  char text[200];
  va_list values;
  va_start(values, format);
  vsnprintf(text, sizeof text, format, values);
  va_end(values);
  checker_log_stack_marker(text);
}
