#include "settings.h"

#include <stdlib.h>
#include <string.h>

struct entry {
  char *key, *value;
  struct entry *next;
};

struct settings {
  struct entry *first;
};

settings *settings_new(void) { return calloc(1, sizeof(settings)); }

static void entry_free(struct entry *entry) {
  free(entry->key);
  free(entry->value);
  free(entry);
}

void settings_free(settings *set) {
  while (set && set->first) {
    struct entry *entry = set->first;
    set->first = entry->next;
    entry_free(entry);
  }
  free(set);
}

int settings_put(settings *set, const char *key, const char *value) {
  struct entry *entry = calloc(1, sizeof *entry);
  if (!entry) return -1;
  entry->key = strdup(key);
  entry->value = strdup(value);
  if (!entry->key || !entry->value) {
    entry_free(entry);
    return -1;
  }
  entry->next = set->first;
  set->first = entry;
  return 0;
}

const char *settings_get(const settings *set, const char *key) {
  for (const struct entry *entry = set->first; entry; entry = entry->next)
    if (strcmp(entry->key, key) == 0) return entry->value;
  return NULL;
}

void settings_remove(settings *set, const char *key) {
  struct entry **link = &set->first;
  while (*link && strcmp((*link)->key, key) != 0) link = &(*link)->next;
  struct entry *entry = *link;
  if (!entry) return;
  *link = entry->next;
  free(entry->key);
  free(entry);
}

int settings_parse(settings *set, const char *line) {
  size_t length = strcspn(line, "=");
  char *key = line[length] ? malloc(length) : NULL;
  if (!key) return -1;
  memcpy(key, line, length);
  key[length] = '\0';
  int status = settings_put(set, key, line + length + 1);
  free(key);
  return status;
}
