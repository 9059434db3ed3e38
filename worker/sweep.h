/* The interface between a host and the sweep helper: a shared object, built from the sweep-*.c files, that a host
   loads only for a sweep. The helper intercepts the library's fallible calls, and records them or fails them. */
#ifndef MEMVET_SWEEP_H
#define MEMVET_SWEEP_H

#include "objects.h"
#include "protocol.h"

typedef struct {
  bool *library_running;
  _Atomic unsigned *pending_flags;
  bool (*is_host)(void);
  unsigned (*callback_depth)(void);
  void (*note)(const char *text);
  void (*mute)(bool is_muted);
  bool (*is_valid)(const void *address, size_t size);
  void (*overwrite)(const Object *object, uintptr_t *slot, uintptr_t value);
  bool checker_follows_descriptors;
} HostServices;

typedef struct {
  void (*start)(const HostServices *services);
  void (*add_import)(const WatchImportsRequestItem *import);
  void (*watch_imports)(void);
  void *(*watch_allocator)(const WatchAllocatorRequest *request);
  /* Returns the function's thunk, or NULL. If `*address` is that thunk, it is set to the function's own address. */
  void *(*find_thunk)(const char *symbol, void **address);
  void (*record_calls)(bool with_stacks);
  Bytes (*recorded_calls)(void);
  void (*fail_call)(const FailCallRequest *request);
  /* Whether this call of a malloc-family function must fail. If so, sets errno. */
  bool (*heap_call_fails)(unsigned function, const void *caller);
  /* The path of an object that calls a watched function and cannot be patched, or an empty string. */
  const char *unwatched_path;
} Sweeper;

/* NULL until a sweep opens the helper. */
extern const Sweeper *sweeper;

#endif
