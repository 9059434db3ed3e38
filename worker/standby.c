#include "standby.h"

#include <limits.h>
#include <string.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#include "objects.h"
#include "process.h"
#include "relink.h"

static int name_descriptor;
static struct timespec load_start_time;

static bool is_after_load_start(struct timespec time) {
  return time.tv_sec != load_start_time.tv_sec ? time.tv_sec > load_start_time.tv_sec
                                               : time.tv_nsec >= load_start_time.tv_nsec;
}

/* Checks the symlink too, since it may have been retargeted to an older file. */
static bool has_changed(const char *path) {
  struct stat link, file;
  return lstat(path, &link) || stat(path, &file) || is_after_load_start(link.st_ctim) ||
         is_after_load_start(file.st_ctim);
}

/* The build cache's key does not cover a prebuilt library's own dependencies. */
static bool is_stale(void) {
  Objects objects = list_objects();
  bool found = false;
  for (const Object *object = objects.all; object < objects.all + objects.count; object++)
    found |= object->kind == OBJECT_OTHER && has_changed(object->path);
  release_objects(&objects);
  return found;
}

static const char *read_client_name(void) {
  static char name[NAME_MAX];
  if (read(name_descriptor, name, sizeof name - 1) <= 0) exit_on_client_disconnect();
  close(name_descriptor);
  return name;
}

/* The client requests the load that is already in progress, and gets its reply when the constructors have run. */
static void wait_for_open_request(void) {
  before_constructors_hook = NULL;
#ifdef MEMVET_REHEARSES
  warm_up_client_connection();
  is_stale();
#endif
  const char *name = read_client_name();
  connect_client(name, is_stale());
  serve_until(OP_OPEN_LIBRARY);
}

/* Returns whether a client has connected. If not, the loader failed or never called the hook: the host is unusable. */
static bool preload_library(Order order) {
  if (!order.opening.size || chdir(order.folder)) return false;
  memmove(incoming.data, order.opening.data, order.opening.size);
  incoming.size = order.opening.size;
  before_constructors_hook = wait_for_open_request;
  Reader request;
  dispatch_request(&request);
  bool has_client = !before_constructors_hook;
  before_constructors_hook = NULL;
  return has_client;
}

void run_preforked_host(int descriptor, Order order) {
  init_host_process();
  name_descriptor = descriptor;
  clock_gettime(CLOCK_REALTIME_COARSE, &load_start_time);
  if (!preload_library(order)) connect_client(read_client_name(), order.opening.size > 0);
  serve_client();
}
