#include "requests.h"

#include <stdio.h>
#include <stdlib.h>

struct request {
  int id, done;
  char path[48];
  struct request *next;
};

static struct request *requests;
static int last_id;

int request_begin(const char *path) {
  struct request *request = calloc(1, sizeof *request);
  if (!request) return -1;
  snprintf(request->path, sizeof request->path, "%s", path);
  request->next = requests;
  requests = request;
  return request->id = ++last_id;
}

static void discard(struct request **link) {
  struct request *request = *link;
  *link = request->next;
  free(request);
}

void request_end(int id) {
  struct request **link = &requests;
  while (*link && (*link)->id != id) link = &(*link)->next;
  if (*link) (*link)->done = 1;
}

__attribute__((destructor)) static void discard_all(void) {
  while (requests) discard(&requests);
}
