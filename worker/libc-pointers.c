#include "libc-pointers.h"

#include <string.h>
#include <unistd.h>

#include "memory.h"
#include "objects.h"

enum { MAX_POINTER_SLOTS = 8 };

static uintptr_t *slots[MAX_POINTER_SLOTS];
/* Inverted, so that the leak check does not treat these values as pointers. */
static uintptr_t saved_pointers[MAX_POINTER_SLOTS];
static size_t slot_count;
/* The target of each slot during a leak check, in case a thread dereferences it. */
static char empty_text[1];

typedef void PointerProbe(char *sentinel);

static void probe_strtok(char *sentinel) { strtok(sentinel, "b"); }

static void probe_next_option(char *sentinel) { getopt(2, (char *[]){sentinel, sentinel, NULL}, "ab"); }

static void probe_option_argument(char *sentinel) { getopt(2, (char *[]){sentinel, sentinel, NULL}, "a:"); }

static void add_slot(void *slot) {
  if (slot_count < MAX_POINTER_SLOTS) slots[slot_count++] = slot;
}

/* Most of the pointers have no symbol, so they are located by a sentinel's address. libc's data is then restored. */
static void search_segment(uintptr_t *words, size_t count, PointerProbe *probe) {
  Buffer snapshots = {0};
  size_t size = count * sizeof *words;
  uintptr_t *before = (uintptr_t *)(void *)buffer_append(&snapshots, 2 * size), *after = before + count;
  char sentinel[] = "-ab";
  copy_as_defined(before, words, size);
  probe(sentinel);
  copy_as_defined(after, words, size);
  for (size_t i = 0; i < count; i++) {
    if (before[i] == after[i]) continue;
    if (after[i] - (uintptr_t)sentinel < sizeof sentinel) add_slot(&words[i]);
    words[i] = before[i];
  }
  optind = 1;
  optopt = '?';
  buffer_release(&snapshots);
}

void find_libc_pointers(void) {
  Objects objects = list_objects();
  const Object *libc = object_at(&objects, &optarg);
  const ElfW(Phdr) *last_segment = NULL;
  for (size_t i = 0; libc && i < libc->segment_count; i++)
    if (libc->segments[i].p_type == PT_LOAD) last_segment = &libc->segments[i];
  if (last_segment) {
    /* The pointers are initially NULL, so they are in .bss. */
    uintptr_t start = (libc->base + last_segment->p_vaddr + last_segment->p_filesz) & -sizeof(uintptr_t);
    PointerProbe *const probes[] = {probe_strtok, probe_next_option, probe_option_argument};
    for (size_t i = 0; i < sizeof probes / sizeof *probes; i++)
      search_segment((uintptr_t *)start, (libc->end - start) / sizeof(uintptr_t), probes[i]);
  }
  release_objects(&objects);
}

void hide_libc_pointers(void) {
  for (size_t i = 0; i < slot_count; i++) {
    saved_pointers[i] = ~*slots[i];
    *slots[i] = (uintptr_t)empty_text;
  }
}

void restore_libc_pointers(void) {
  for (size_t i = 0; i < slot_count; i++)
    if (*slots[i] == (uintptr_t)empty_text) *slots[i] = ~saved_pointers[i];
}
