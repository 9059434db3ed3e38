/** Returns the text with a backslash before each quote and backslash. The caller frees it. Has a planted bug. */
// $ cleanup free
char *escape(const char *text);
