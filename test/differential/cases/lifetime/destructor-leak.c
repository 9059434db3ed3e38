// The destructor frees the list's head, and so loses the rest.
#include <stdlib.h>

struct node {
  struct node *next;
};

static struct node *head;

__attribute__((destructor)) static void stop(void) {
  free(head);
  head = NULL;
}

long run(void) {
  head = malloc(sizeof *head);
  head->next = calloc(1, sizeof *head); // BUG leak
  return 1;
}
