#include "escape.h"

#include <stdlib.h>

char *escape(const char *text) {
  size_t size = 1;
  for (const char *at = text; *at; at++) size += *at == '"' ? 2 : 1;
  char *escaped = malloc(size), *out = escaped;
  if (!escaped) return NULL;
  for (; *text; text++) {
    if (*text == '"' || *text == '\\') *out++ = '\\';
    *out++ = *text;
  }
  *out = '\0';
  return escaped;
}
