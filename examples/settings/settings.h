#include <stddef.h>

/** A set of `key=value` settings. */
typedef struct settings settings;

/** Returns an empty set, or NULL. The caller frees it with settings_free. */
settings *settings_new(void);
void settings_free(settings *set);

/** Copies the key and the value. Returns 0, or -1 if memory runs out. */
int settings_put(settings *set, const char *key, const char *value);

/** Returns the value, which belongs to the set, or NULL. */
const char *settings_get(const settings *set, const char *key);

/** Removes a key. Has a planted bug. */
void settings_remove(settings *set, const char *key);

/** Reads one `key=value` line. Returns 0, or -1. Has a planted bug. */
int settings_parse(settings *set, const char *line);
