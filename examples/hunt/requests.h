/** Starts a request. Returns its id, or -1. */
int request_begin(const char *path);

/** Ends a request. Has a planted bug. */
void request_end(int id);
