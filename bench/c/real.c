/* Prints on stderr the milliseconds for the work that probes/real.js does. */
#include <sqlite3.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include <valgrind/memcheck.h>
#include <zlib.h>

#include "clock.h"
#include "stack.h"

enum { TEXT = 1000000, BYTES = 100000000, CHUNK = 1 << 16 };

static double start;

/* A call from JS also makes, fills and frees its two buffers. */
static void zlib(void) {
  start = now();
  uLongf room = compressBound(TEXT);
  Bytef *text = malloc(TEXT), *packed = malloc(room);
  FILE *file = fopen("/usr/include/sqlite3.h", "r");
  for (size_t size = 0; size < TEXT; rewind(file)) size += fread(text + size, 1, TEXT - size, file);
  compress(packed, &room, text, TEXT);
  free(text);
  free(packed);
}

static void sqlite(void) {
  sqlite3 *db;
  sqlite3_stmt *insert;
  start = now();
  sqlite3_open(":memory:", &db);
  sqlite3_exec(db, "create table t(id integer primary key, name text); begin", NULL, NULL, NULL);
  sqlite3_prepare_v2(db, "insert into t values(?, ?)", -1, &insert, NULL);
  for (int id = 0; id < 5000; id++) {
    sqlite3_bind_int(insert, 1, id);
    sqlite3_bind_text(insert, 2, "a name for this row", -1, SQLITE_TRANSIENT);
    if (sqlite3_step(insert) != SQLITE_DONE) abort();
    sqlite3_reset(insert);
  }
  sqlite3_finalize(insert);
  sqlite3_exec(db, "commit", NULL, NULL, NULL);
  sqlite3_close(db);
}

/* In chunks, since Memcheck looks at all that each call is offered. */
static void bytes(void) {
  start = now();
  unsigned char *block = malloc(BYTES);
  for (size_t at = 0; at < BYTES;) at += read(0, block + at, BYTES - at < CHUNK ? BYTES - at : CHUNK);
  touch(block, BYTES);
  for (size_t at = 0; at < BYTES;) at += write(1, block + at, BYTES - at);
  free(block);
}

static void blocks(void) {
  static stack *kept;
  kept = stack_new();
  for (int i = 0; i < 100000; i++) stack_push(kept, i);
  start = now();
  for (int test = 0; test < 200; test++) {
    stack_free(stack_new());
    VALGRIND_DO_CHANGED_LEAK_CHECK;
  }
}

int main(int argc, char **argv) {
  if (argc != 2) return 2;
  if (!strcmp(argv[1], "zlib")) zlib();
  else if (!strcmp(argv[1], "sqlite")) sqlite();
  else if (!strcmp(argv[1], "bytes")) bytes();
  else blocks();
  fprintf(stderr, "%f\n", now() - start);
}
