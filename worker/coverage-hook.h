/* A host calls these hooks for events that libc has no handler for. It opens coverage.c only if there are counters. */
#ifndef MEMVET_COVERAGE_HOOK_H
#define MEMVET_COVERAGE_HOOK_H

#include "host.h"

typedef struct {
  /* After the library has been relocated, and before its constructors. */
  void (*start)(void);
  /* Around a fork by the raw system call. */
  void (*before_fork)(void);
  void (*after_fork)(long result);
} CoverageHooks;

EXPORTED __attribute__((weak)) const CoverageHooks *memvet_coverage_hooks;

#endif
