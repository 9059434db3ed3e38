/* The host's side of a sweep: loads the helper, and forwards requests to it. */
#include "sweep.h"

#include <dlfcn.h>
#include <string.h>

#include "checker.h"
#include "children.h"
#include "memory.h"
#include "relink.h"
#include "turn.h"

const Sweeper *sweeper;

void handle_open_sweeper(Reader *reader) {
  static const HostServices services = {
      .library_running = &library_running,
      .pending_flags = &pending_flags,
      .is_host = is_host,
      .callback_depth = get_callback_depth,
      .note = checker_log_stack_marker,
      .mute = checker_mute,
      .is_valid = checker_is_valid,
      .overwrite = overwrite_slot,
#ifndef MEMVET_ASAN
      .checker_follows_descriptors = true,
#endif
  };
  void *helper = dlopen(read_open_sweeper_request(reader).path, RTLD_NOW | RTLD_LOCAL);
  if (!helper) host_fail("cannot load the sweep helper");
  sweeper = dlsym(helper, "memvet_sweeper");
  sweeper->start(&services);
  write_open_sweeper_reply();
}

void handle_watch_imports(Reader *reader) {
  for (size_t remaining = read_watch_imports_request(reader).imports; remaining; remaining--) {
    WatchImportsRequestItem import = read_watch_imports_request_item(reader);
    sweeper->add_import(&import);
  }
  sweeper->watch_imports();
  write_watch_imports_reply();
}

void handle_watch_allocator(Reader *reader) {
  WatchAllocatorRequest request = read_watch_allocator_request(reader);
  write_watch_allocator_reply(sweeper->watch_allocator(&request));
}

void handle_find_thunk(Reader *reader) {
  FindThunkRequest request = read_find_thunk_request(reader);
  void *start = request.address;
  void *thunk = sweeper ? sweeper->find_thunk(request.symbol, &start) : NULL;
  write_find_thunk_reply(start, thunk ? thunk : start);
}

void handle_record_calls(Reader *reader) {
  sweeper->record_calls(read_record_calls_request(reader).with_stacks);
  write_record_calls_reply();
}

void handle_list_calls(Reader *reader) {
  (void)reader;
  Bytes records = sweeper->recorded_calls();
  begin_list_calls_reply();
  write_copy(records.data, records.size);
  write_copy(sweeper->unwatched_path, strlen(sweeper->unwatched_path));
}

void handle_fail_call(Reader *reader) {
  FailCallRequest request = read_fail_call_request(reader);
  sweeper->fail_call(&request);
  write_fail_call_reply();
}
