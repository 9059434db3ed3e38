/** Returns a new token for the user, which the caller frees. If there is no randomness, returns NULL and sets errno. */
char *token_new(const char *user);

/** Returns 1 if the token is less than an hour old, and 0 if not. */
int token_is_fresh(const char *token);
