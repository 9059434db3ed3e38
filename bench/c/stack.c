#include "stack.h"

#include <stdlib.h>

struct node { int value; struct node *next; };
struct stack { struct node *top; };

stack *stack_new(void) { return calloc(1, sizeof(stack)); }

void stack_push(stack *s, int value) {
  struct node *node = s ? malloc(sizeof *node) : NULL;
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

int add(int a, int b) { return a + b; }

unsigned compute(unsigned rounds) {
  unsigned table[256] = {0}, hash = 1;
  while (rounds--) table[hash & 255] = hash = hash * 31 + table[rounds & 255] + 7;
  return hash;
}

void touch(unsigned char *bytes, size_t size) { bytes[size - 1]++; }

void lose(void) { stack_new(); }

void overrun(void) {
  char *block = malloc(1);
  block[1] = 0;
  free(block);
}
