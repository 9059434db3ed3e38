#include <stddef.h>

typedef struct stack stack;

stack *stack_new(void);
void stack_push(stack *s, int value);
int stack_pop(stack *s);
void stack_free(stack *s);

int add(int a, int b);
unsigned compute(unsigned rounds);
void touch(unsigned char *bytes, size_t size);
void lose(void);
void overrun(void);
