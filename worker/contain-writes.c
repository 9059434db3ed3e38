/* The host's side of a file overlay. */
#include <string.h>
#include <unistd.h>
#ifndef MEMVET_ASAN
#include <valgrind/valgrind.h>
#endif

#include "lasting-file.h"
#include "overlay.h"
#include "protocol.h"

#ifndef MEMVET_ASAN
static long call_natively(long thread_id, long (*function)(const OverlayOptions *), const OverlayOptions *options) {
  (void)thread_id;
  return function(options);
}
#endif

static long call_client(long (*function)(const OverlayOptions *), const OverlayOptions *options) {
#ifdef MEMVET_ASAN
  return function(options);
#else
  return (long)VALGRIND_NON_SIMD_CALL2(call_natively, function, options);
#endif
}

static long synchronize_overlay(const OverlayOptions *options) {
  (void)options;
  return memvet_synchronize_overlay();
}

static long skip_overlay(const OverlayOptions *options) { return !options; }

void handle_enter_overlay(Reader *reader) {
  static OverlayOptions options;
  EnterOverlayRequest request = read_enter_overlay_request(reader);
  require_sound(request.excluded_directories.size < sizeof options.join.excluded_directories);
  options.server_directory = request.server_directory;
  options.server_pid = (pid_t)request.server_pid;
  options.first_private_descriptor = LOWEST_LASTING_DESCRIPTOR;
  options.join.overlay_id = request.overlay_id;
  /* Valgrind keeps its own descriptors above the limit that it reports. */
  options.join.descriptor_limit = getdtablesize();
  options.join.redirects_inherited_files = request.may_inherit_files;
  memmove(options.join.excluded_directories, request.excluded_directories.data, request.excluded_directories.size);
  options.join.excluded_directories[request.excluded_directories.size] = 0;
  static long (*const functions[])(const OverlayOptions *) = {skip_overlay, memvet_enter_overlay};
  long result = call_client(functions[request.overlay_id != 0], &options);
  write_enter_overlay_reply(result < 0 ? (uint32_t)-result : 0, result > 0);
}

void handle_synchronize_overlay(Reader *reader) {
  (void)reader;
  call_client(synchronize_overlay, NULL);
  write_synchronize_overlay_reply();
}
