/** Adds two numbers. */
int add(int a, int b);
