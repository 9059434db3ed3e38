/* Errors that the host detects itself, without the checker. Each call site is reported once per library call. */
#ifndef MEMVET_SITES_H
#define MEMVET_SITES_H

#include "host.h"

/* The number of such errors so far. */
extern unsigned site_error_count;

void clear_reported_sites(void);
/* Logs the text with the current stack, unless this call has already done so for `site`. */
void report_site_error(void *site, const char *format, ...) __attribute__((format(printf, 2, 3)));

#endif
