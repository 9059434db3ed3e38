import { join } from 'node:path'
import { createDirectory, readText, runNode, scratch } from './index.js'

export const vitestPath = join(scratch, 'node_modules/vitest/vitest.mjs')

export const BOX = {
  'box.h': `typedef struct box box;
/** Makes a box. */
box *box_new(int value);
int box_get(const box *b);
void box_set(box *b, int value);
void box_free(box *b);
void overrun(void);
void crash(void);
int open_file(void);
void say(const char *text);
extern int boxes_made;
#define BOX_LIMIT 3
`,
  'box.c': `#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include "box.h"
struct box { int value; };
int boxes_made;
box *box_new(int value) {
  box *b = malloc(sizeof *b);
  if (b) b->value = value;
  boxes_made++;
  return b;
}
int box_get(const box *b) { return b->value; }
void box_set(box *b, int value) { b->value = value; }
void box_free(box *b) { free(b); }
void overrun(void) {
  char *p = malloc(4);
  p[4] = 1;
  free(p);
}
void crash(void) { abort(); }
int open_file(void) { return open("/dev/zero", O_RDONLY); }
void say(const char *text) { puts(text); }
`,
}
export const LINE = { allocation: 8, overrun: 18 }

export const IMPORTS = `import { afterAll, afterEach, aroundEach, beforeAll, beforeEach, describe, expect, test, vi } from 'vitest'
import { check, load } from 'memvet'
import lib, { $, box_free, box_get, box_new, box_set, crash, open_file, overrun, say } from './box.h'
`

export function createConfigFile(plugin = '', test = '') {
  return {
    'vitest.config.js': `import { memvet } from 'memvet/vitest'\nexport default { plugins: [memvet({ ${plugin} })], test: { ${test} } }\n`,
  }
}

/** Creates a project with the box library, the plugin and `files`. */
export function createProject(files, plugin, test) {
  return createDirectory({
    'package.json': '{ "type": "module" }',
    ...BOX,
    ...createConfigFile(plugin, test),
    ...files,
  })
}

/** Runs vitest. `tests` maps each test's name to its result, and `failed` lists the names of those that failed. */
export async function runVitest(directory, args = [], options = {}) {
  const result = await runNode(
    directory,
    [vitestPath, 'run', '--reporter=default', '--reporter=json', '--outputFile.json=results.json', ...args],
    options,
  )
  let files
  try {
    files = JSON.parse(readText(directory, 'results.json')).testResults
  } catch {
    throw new Error(`vitest wrote no results:\n${result.all}`)
  }
  const all = files.flatMap(({ assertionResults }) => assertionResults)
  return {
    exitCode: result.exitCode,
    output: result.all,
    files,
    tests: Object.fromEntries(
      all.map(({ title, status, failureMessages }) => [title, { status, text: failureMessages.join('\n') }]),
    ),
    failed: all.filter(({ status }) => status !== 'passed').map(({ title }) => title),
  }
}
