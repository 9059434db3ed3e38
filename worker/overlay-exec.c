/* Starts a program in an overlay: `memvet-overlay-exec <directory> <server pid> <overlay id> <cwd> <program>
 * <argv...>`. */
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "overlay.h"

int main(int argc, char **argv) {
  if (argc < 7) {
    fputs("memvet starts this program itself.\n", stderr);
    return 2;
  }
  static OverlayOptions options = {.first_private_descriptor = INT_MAX,
                                   .join = {.descriptor_limit = INT_MAX, .redirects_inherited_files = true}};
  options.server_directory = argv[1];
  options.server_pid = atoi(argv[2]);
  options.join.overlay_id = strtoull(argv[3], NULL, 10);
  long result = memvet_enter_overlay(&options);
  if (result < 0) {
    fprintf(stderr, "memvet: cannot contain the file writes of %s: %s\n", argv[5], strerror((int)-result));
    return 126;
  }
  bool has_directory = !chdir(argv[4]);
  if (has_directory) execvp(argv[5], argv + 6);
  perror(argv[has_directory ? 5 : 4]);
  return 127;
}
