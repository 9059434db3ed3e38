import { cpSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { createDirectory, listKinds, runCli, runCompiler } from '../helpers/index.js'

/** With an argument, it leaks and reads past its block. */
const FAULTY = `#include <stdlib.h>
int touch(int index) { char *volatile block = malloc(2); volatile char byte = block[index]; if (index < 2) free(block); block = 0; return 0; }
int main(int argc, char **argv) { return touch(argc); }`
/** A tool with faults of its own. It runs its arguments, or calls a library's touch(2). */
const TOOL = `#include <dlfcn.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>
#define main run_faulty
${FAULTY}
#undef main
int main(int argc, char **argv) {
  touch(2);
  if (argc > 1 && strstr(argv[1], ".so")) return ((int (*)(int))dlsym(dlopen(argv[1], RTLD_NOW), "touch"))(2);
  if (argc > 1 && !fork()) execv(argv[1], argv + 1);
  wait(NULL);
}`
const project = createDirectory({ '.git/HEAD': '', 'faulty.c': FAULTY, Makefile: 'check:\n\t./faulty $(ARGUMENT)\n' })
runCompiler(project, ['-g', '-w', 'faulty.c', '-o', 'faulty'])
runCompiler(project, ['-g', '-w', '-shared', '-fPIC', 'faulty.c', '-o', 'libfaulty.so'])
const conda = createDirectory({ 'conda-meta/history': '', 'bin/tool.c': TOOL })
runCompiler(conda, ['-w', 'bin/tool.c', '-o', 'bin/tool'])
const prefix = createDirectory()
cpSync(join(conda, 'bin/tool'), join(prefix, 'bin/python3'))
cpSync(join(project, 'faulty'), join(prefix, 'bin/faulty'))

async function getResult(args) {
  const { exitCode, stdout } = await runCli(project, [args[0], '--format', 'json', ...args.slice(1)])
  const { findings, complete } = JSON.parse(stdout)
  return { exitCode, complete, kinds: listKinds(findings) }
}

const CLEAN = { exitCode: 0, complete: true, kinds: [] }
const FAULTS = { exitCode: 1, complete: true, kinds: ['invalid-read', 'leak'] }

test.each([
  ['memvet test with make', ['test', '/usr/bin/make', '--', 'check'], 'ARGUMENT=bug'],
  ['memvet test with the loader', ['test', '/lib64/ld-linux-x86-64.so.2', '--', './faulty'], 'bug'],
  ['memvet run with make', ['run', '--', 'make', 'check'], 'ARGUMENT=bug'],
  ['memvet test with a tool in a conda prefix', ['test', join(conda, 'bin/tool'), '--', './faulty'], 'bug'],
  ['memvet run with a tool in a conda prefix', ['run', '--', join(conda, 'bin/tool'), './faulty'], 'bug'],
  ['memvet run with an interpreter in another prefix', ['run', '--', join(prefix, 'bin/python3'), './faulty'], 'bug'],
  ['memvet run with an installed program of the project', ['run', '--', 'env', join(prefix, 'bin/faulty')], 'bug'],
])("%s reports only the project's faults", async (_, args, bug) => {
  expect(await Promise.all([getResult(args), getResult([...args, bug])])).toEqual([CLEAN, FAULTS])
})

test("memvet run reports the faults of the project's library inside an interpreter", async () => {
  expect(await getResult(['run', '--', join(prefix, 'bin/python3'), './libfaulty.so'])).toEqual(FAULTS)
})

test('memvet run reports the faults of an installed program that is run by itself', async () => {
  expect(await getResult(['run', '--', join(conda, 'bin/tool')])).toEqual(FAULTS)
})
