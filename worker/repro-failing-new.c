/* The same for C++'s operator new, which under a checker does not call malloc. */
void *dlsym(void *handle, const char *name);
void throw_bad_alloc(void) __asm__("_ZSt17__throw_bad_allocv") __attribute__((weak));

UNCHECKED void *new_or_fail(const char *symbol, size_t size, const void *nothrow) {
  if (must_fail(1)) {
    if (!nothrow) throw_bad_alloc();
    return NULL;
  }
  long left = allocations_left;
  allocations_left = 0;
  void *(*real)(size_t, const void *) = (void *(*)(size_t, const void *))dlsym((void *)-1L /* RTLD_NEXT */, symbol);
  void *block = real(size, nothrow);
  allocations_left = left;
  return block;
}

#define REPLACE_NEW(symbol)                                                                        \
  REPLACE(symbol) void *failing_##symbol(size_t size) { return new_or_fail(#symbol, size, NULL); } \
  REPLACE(symbol##RKSt9nothrow_t) void *failing_##symbol##RKSt9nothrow_t(size_t size, void *tag) { \
    return new_or_fail(#symbol "RKSt9nothrow_t", size, tag);                                       \
  }
REPLACE_NEW(_Znwm)
REPLACE_NEW(_Znam)
