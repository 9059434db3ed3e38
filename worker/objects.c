#include "objects.h"

#include <string.h>

static bool contains_any(const char *path, const char *const *substrings) {
  for (; *substrings; substrings++)
    if (strstr(path, *substrings)) return true;
  return false;
}

static ObjectKind classify_object(const char *path) {
  static const char *const tools[] = {"/ld-linux",    "/ld64.so",      "/vgpreload_",  "/libasan.so",
                                      "/libubsan.so", "/libclang_rt.", "/memvet-host", NULL};
  static const char *const runtimes[] = {"/libc.so",     "/libm.so", "/libpthread.so", "/libdl.so", "/libstdc++.so",
                                         "/libgcc_s.so", NULL};
  const char *name = strrchr(path, '/');
  if (!name || contains_any(name, tools)) return OBJECT_TOOL;
  return contains_any(name, runtimes) ? OBJECT_RUNTIME : OBJECT_OTHER;
}

static int add_object(struct dl_phdr_info *info, size_t size, void *storage) {
  (void)size;
  Object object = {classify_object(info->dlpi_name),
                   info->dlpi_name,
                   info->dlpi_addr,
                   UINTPTR_MAX,
                   0,
                   info->dlpi_phdr,
                   info->dlpi_phnum,
                   info->dlpi_tls_data};
  for (size_t i = 0; i < object.segment_count; i++) {
    const ElfW(Phdr) *segment = &object.segments[i];
    if (segment->p_type != PT_LOAD) continue;
    if (!object.end) object.start = object.base + segment->p_vaddr;
    object.end = object.base + segment->p_vaddr + segment->p_memsz;
  }
  *(Object *)(void *)buffer_append(storage, sizeof object) = object;
  return 0;
}

Objects list_objects(void) {
  Buffer storage = {0};
  dl_iterate_phdr(add_object, &storage);
  return (Objects){storage, (Object *)(void *)storage.data, storage.size / sizeof(Object)};
}

void release_objects(Objects *objects) { buffer_release(&objects->storage); }

const Object *object_at(const Objects *objects, const void *address) {
  for (const Object *object = objects->all; object < objects->all + objects->count; object++)
    if ((uintptr_t)address >= object->start && (uintptr_t)address < object->end) return object;
  return NULL;
}

const ElfW(Phdr) * find_segment(const Object *object, uint32_t type) {
  for (size_t i = 0; i < object->segment_count; i++)
    if (object->segments[i].p_type == type) return &object->segments[i];
  return NULL;
}

uintptr_t dynamic_value(const Object *object, long tag) {
  const ElfW(Phdr) *segment = find_segment(object, PT_DYNAMIC);
  if (!segment) return 0;
  for (const ElfW(Dyn) *entry = (void *)(object->base + segment->p_vaddr); entry->d_tag; entry++)
    if (entry->d_tag == tag) return entry->d_un.d_val;
  return 0;
}

const void *dynamic_address(const Object *object, long tag) {
  uintptr_t value = dynamic_value(object, tag);
  /* The loader adds the base to some entries, and not to others. */
  return (void *)(value && value < object->base ? value + object->base : value);
}
