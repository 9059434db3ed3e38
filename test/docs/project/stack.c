#include "stack.h"

#include <stdlib.h>

struct node {
  int value;
  struct node *next;
};
struct stack { struct node *top; };

stack *stack_new(void) {
  return calloc(1, sizeof(stack));
}

void stack_push(stack *s, int value) {
  struct node *node = malloc(sizeof *node);
  if (!node) return;
  *node = (struct node){value, s->top};
  s->top = node;
}

int stack_pop(stack *s) {
  struct node *node = s->top;
  int value = node->value;
  s->top = node->next;
  free(node);
  return value;
}

void stack_free(stack *s) {
  while (s && s->top) stack_pop(s);
  free(s);
}
