/* Valgrind translates code when it first runs, which costs more than the fork itself. The supervisor
   runs common code once here, so that every host inherits the translations. */
#include <dlfcn.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "lasting-file.h"
#include "memory.h"
#include "process.h"
#include "relink.h"
#include "via.h"

static void call_common_libc_functions(void *unused, void *frame) {
  (void)unused;
  char *text = realloc(calloc(1, 8), 64), *copy = malloc(64);
  snprintf(text, 64, "%s %d", *(char **)frame, 1);
  memcpy(copy, text, strlen(text) + 1);
  free(text);
  free(copy);
  ((char **)frame)[2] = *(char **)frame;
}

static void noop_task(void *first, void *second) { (void)first, (void)second; }

static void begin_request(unsigned op) {
  buffer_clear(&incoming);
  buffer_append(&incoming, LENGTH_PREFIX);
  write_array(&incoming, 0);
  write_integer(&incoming, op);
}

static void write_zero_bytes(size_t size) { memset(write_bytes(&incoming, size), 0, size); }

static void write_integers(size_t count, const uint32_t *values) {
  while (count--) write_integer(&incoming, *values++);
}

static void dispatch_warm_up_request(void) {
  Reader request;
  dispatch_request(&request);
}

/* A call with a string argument and a string result. */
static void warm_up_call(void) {
  begin_request(OP_CALL);
  write_integer(&incoming, 1 << 14);
  write_wide(&incoming, (uintptr_t)call_common_libc_functions);
  write_integers(5, (uint32_t[]){0, 0, sizeof(char *), RESULT_TEXT, false});
  write_zero_bytes(16);
  write_nil(&incoming);
  const uint32_t link[] = {0, 0, 1};
  memmove(write_bytes(&incoming, sizeof link), link, sizeof link);
  write_array(&incoming, 1);
  write_array(&incoming, 4);
  write_zero_bytes(4);
  write_nil(&incoming);
  write_integers(2, (uint32_t[]){1, COPY_WITH_UNSET});
  dispatch_warm_up_request();
}

static void begin_leak_check_request(void) {
  begin_request(OP_CENSUS);
  write_integer(&incoming, CENSUS_CHANGES);
  write_zero_bytes(sizeof(void *));
}

void warm_up_translations(void) {
  /* Any small library that is part of libc works here. */
  void *library = open_as_linked("libutil.so.1", (Bytes){(const uint8_t *)"", 1});
  if (library && dlsym(library, "getpid")) dlclose(library);
  for (unsigned digit = 0; digit < 32; digit++) run_with_call_id(digit * 0x421, noop_task, NULL, NULL);
  warm_up_call();
  begin_request(OP_PROBE);
  write_zero_bytes(sizeof(void *));
  dispatch_warm_up_request();
  begin_leak_check_request();
  dispatch_warm_up_request();
}

void warm_up_client_connection(void) {
  static const char *const suffixes[] = {"stdout", "stderr", "replies", "requests", "mailbox"};
  enum { FILE_COUNT = sizeof suffixes / sizeof *suffixes, REQUESTS_INDEX = FILE_COUNT - 2, MAILBOX_INDEX };
  char name[32], path[PATH_MAX];
  snprintf(name, sizeof name, "rehearsal-%d", getpid());
  int files[FILE_COUNT];
  bool is_ready = true;
  for (int i = 0; i < FILE_COUNT; i++) is_ready &= (files[i] = open_run_file(name, suffixes[i], O_RDWR | O_CREAT)) >= 0;
  begin_request(OP_OPEN_LIBRARY);
  write_length_prefix(&incoming);
  is_ready = is_ready && write(files[REQUESTS_INDEX], incoming.data, incoming.size) == (ssize_t)incoming.size;
  is_ready = is_ready && !posix_fallocate(files[MAILBOX_INDEX], 0, getpagesize());
  for (int i = 0; i < FILE_COUNT; i++) close(files[i]);
  if (is_ready) {
    connect_client(name, false);
    serve_until(OP_OPEN_LIBRARY);
  }
  for (int i = 0; i < FILE_COUNT; i++) {
    snprintf(path, sizeof path, "%s/%s.%s", run_directory, name, suffixes[i]);
    unlink(path);
  }
  begin_request(OP_CONFIGURE);
  memmove(write_bytes(&incoming, sizeof "."), ".", sizeof ".");
  write_zero_bytes(1);
  dispatch_warm_up_request();
  begin_leak_check_request();
  dispatch_warm_up_request();
}
