typedef struct stack stack;

stack *stack_new(void);
void stack_push(stack *s, int value);
int stack_pop(stack *s);
void stack_free(stack *s);
