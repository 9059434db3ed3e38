/* Copies a file. Returns 0, or else the errno of what failed. */
int copy_file(const char *from, const char *to);
