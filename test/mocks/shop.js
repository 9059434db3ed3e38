// One library with a caller for each kind of function that can be mocked.
import { join } from 'node:path'
import { createDirectory } from '../helpers/index.js'

const FILES = {
  'shop.h': `#include <stdarg.h>
#include <stddef.h>
typedef struct cart cart;
typedef struct { int x, y; } point;
typedef struct { char bytes[20000]; } crate;
int price(int item);
int total(int item, int count);
int taxed(int amount);
int total_in_other_file(int item);
int by_pointer(int item);
int apply(int (*fn)(int), int item);
int factorial(int n);
int weigh(void);
double measure(void);
int read_flags(void);
int move_point(int x);
int first_in_a(void);
int first_in_b(void);
int both_twice(int n);
int drain(void);
int forward(void);
int sum(int count, ...);
int use_sum(void);
double use_mixed(void);
int use_note(void);
int write_list(const char *format, va_list list);
int use_list(const char *format, ...);
char *copy_name(const char *name);
int name_length(const char *name);
int find_colon(void);
const char *after_colon(void);
int scan_slice(void);
int load(int leaks);
int overrun(void);
int pass_unset(void);
void fail(void);
int open_errno(const char *path, int flags);
long size_of(const char *path);
const char *home(void);
int dial(void);
void greet(const char *name);
int parse_number(const char *text);
int duplicate(void);
void remember_allocator(void);
int use_allocator(void);
int is_usual_allocator(void);
void release_with(void (*release)(void *));
int take_crate(crate box);
int copy_bytes(size_t count);
int in_thread(void);
int in_child(void);
int use_inlined(void);
int use_macro(void);
int absolute(int n);
int constant_length(const char *text);
extern int sold;
static inline int twice(int n) { return 2 * n; }
#define PRICE_OF(item) price(item)
void free(void *block);
`,
  'a.c': `#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <setjmp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>
#include "shop.h"
struct cart { int count; double weight; };
struct size { float width; double height; };
struct flags { unsigned low : 3; int middle : 7; union { char letter; unsigned char code; }; short pair[2]; };
int sold;
int price(int item) { return 10 * item; }
int total(int item, int count) { return price(item) * count; }
static int tax(int amount) { return amount / 10; }
int taxed(int amount) { return amount + tax(amount); }
static int (*const pricers[])(int) = { price, tax };
int by_pointer(int item) { return pricers[0](item) + pricers[1](item); }
int apply(int (*fn)(int), int item) { return fn(item); }
int factorial(int n) { return n < 2 ? 1 : n * factorial(n - 1); }
static void fill(cart *c) { c->count = 1; }
int weigh(void) { cart c = { 0, 2.5 }; fill(&c); return c.count; }
static struct size grow(struct size s, long double by) { s.height += by; return s; }
double measure(void) { struct size s = grow((struct size){ 1, 2 }, 3); return s.width + s.height; }
static int inspect(struct flags f) { return f.low; }
int read_flags(void) { return inspect((struct flags){ 5, -9, { 'a' }, { 1, 2 } }); }
static point shift(point *p) { return (point){ p->x + 1, p->y }; }
int move_point(int x) { point p = { x, 0 }; return shift(&p).x; }
static int first(void) { return 1; }
int first_in_a(void) { return first(); }
int twice_in_b(int n);
int both_twice(int n) { return twice(n) + twice_in_b(n); }
static int left;
static int take(void) { return --left; }
static void take_all(void) { do take(); while (left > 0); }
int drain(void) { left = 3; take_all(); return left; }
static int pass_on(void) { return first(); }
int forward(void) { return pass_on(); }
int sum(int count, ...) {
  va_list list;
  va_start(list, count);
  int result = 0;
  while (count--) result += va_arg(list, int);
  va_end(list);
  return result;
}
int use_sum(void) { return sum(8, 1, 2, 3, 4, 5, 6, 7, 8); }
static double mixed(double start, ...) {
  va_list list;
  va_start(list, start);
  for (int i = 0; i < 9; i++) start += va_arg(list, double);
  start += va_arg(list, long double);
  start += va_arg(list, int);
  va_end(list);
  return start;
}
double use_mixed(void) { return mixed(0.5, 1., 2., 3., 4., 5., 6., 7., 8., 9., 10.L, 11); }
static int note(int level, const char *format, ...) { return level; }
int use_note(void) { return note(1, "%s has %ld at %.1f", "cart", 3L, 2.5); }
int write_list(const char *format, va_list list) { return vsnprintf(NULL, 0, format, list); }
int use_list(const char *format, ...) {
  va_list list;
  va_start(list, format);
  int length = write_list(format, list);
  va_end(list);
  return length;
}
char *copy_name(const char *name) { return strdup(name); }
int name_length(const char *name) {
  char *copy = copy_name(name);
  int length = 0;
  while (copy[length]) length++;
  free(copy);
  return length;
}
static const char *skip_word(const char *text) { while (*text != ':') text++; return text; }
int find_colon(void) { const char *text = "ab\\xff:c"; return skip_word(text) - text; }
const char *after_colon(void) { return skip_word("a:b") + 1; }
static int count_slice(const char *text, size_t length) { return text[length - 1]; }
int scan_slice(void) {
  char *slice = malloc(2);
  slice[0] = 'a', slice[1] = 'b';
  int last = count_slice(slice, 2);
  free(slice);
  return last;
}
static int fetch(char *buffer) { return buffer[0] = 1; }
int load(int leaks) {
  char *buffer = malloc(8);
  if (!buffer) return -2;
  if (fetch(buffer) < 0) {
    if (!leaks) free(buffer);
    return -1;
  }
  free(buffer);
  return 0;
}
static void poke(char *block) {
  block[4] = 1;
}
int overrun(void) { char *block = malloc(4); poke(block); free(block); return 0; }
int pass_unset(void) { int *unset = malloc(4); int result = price(*unset); free(unset); return 0 * result; }
__attribute__((noreturn)) static void die(int status) { exit(status); }
void fail(void) { die(3); }
int open_errno(const char *path, int flags) {
  errno = 0;
  int descriptor = open(path, flags, 0640);
  if (descriptor < 0) return errno;
  close(descriptor);
  return 0;
}
long size_of(const char *path) { struct stat status; return stat(path, &status) ? -1 : status.st_size; }
const char *home(void) { return getenv("MEMVET_NO_SUCH_HOME"); }
int dial(void) { struct sockaddr address = { AF_UNIX }; return connect(-1, &address, sizeof address); }
void greet(const char *name) {
  printf("hello\\n");
  printf("%s\\n", name);
  printf("%d %s\\n", 7, name);
  printf("!"); printf("bye\\n"); puts("");
  fprintf(stderr, "done\\n");
  fprintf(stderr, "%s", name);
}
int parse_number(const char *text) { int number = 0; return sscanf(text, "%d", &number) == 1 ? number : -1; }
int duplicate(void) { jmp_buf place; return setjmp(place); }
static struct { void *(*allocate)(size_t); } *hooks;
void remember_allocator(void) { if (!hooks) hooks = calloc(1, sizeof *hooks); hooks->allocate = malloc; }
__attribute__((destructor)) static void forget_allocator(void) { free(hooks); }
int use_allocator(void) { void *block = hooks->allocate(5); free(block); return block != NULL; }
int is_usual_allocator(void) { return hooks->allocate == malloc; }
void release_with(void (*release)(void *)) { release(calloc(1, 1)); }
int take_crate(crate box) { return 97; }
int copy_bytes(size_t count) { char to[4]; memcpy(to, "abcd", count); return to[0]; }
static void *work(void *result) { *(int *)result = price(1); return NULL; }
int in_thread(void) {
  pthread_t thread;
  int result;
  pthread_create(&thread, NULL, work, &result);
  pthread_join(thread, NULL);
  return result;
}
int in_child(void) {
  int status;
  pid_t child = fork();
  if (!child) _exit(price(1));
  return child < 0 || waitpid(child, &status, 0) < 0 ? -1 : WEXITSTATUS(status);
}
static inline __attribute__((always_inline)) int inlined(void) { return 1; }
int use_inlined(void) { return inlined(); }
int shadowed(int n);
#define shadowed(n) ((n) + 1)
int use_macro(void) { return shadowed(1); }
int absolute(int n) { return abs(n); }
int constant_length(const char *text) { return strlen("four") + strlen(text); }
`,
  'b.c': `#include "shop.h"
static int first(void) { return 2; }
int first_in_b(void) { return first(); }
int total_in_other_file(int item) { return price(item); }
int twice_in_b(int n) { return twice(n); }
int shadowed(int n) { return n + 1; }
`,
}

/** Returns the options that load the library. */
export function createShopOptions() {
  const directory = createDirectory(FILES)
  return { header: join(directory, 'shop.h'), sources: join(directory, '*.c') }
}
