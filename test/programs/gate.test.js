// The project's code is checked however it is started, and the gate that sees to that changes nothing for a test.
import { copyFileSync, cpSync, mkdirSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { execaSync } from 'execa'
import { describe, expect, test } from 'vitest'
import { createDirectory, listKinds, runCompiler, writeFiles } from '../helpers/index.js'
import { runMemvetTest } from './suite-reports.js'

const LOADER = '/lib64/ld-linux-x86-64.so.2'
/** With an argument, it overruns its block. */
const OVERRUN = `#include <stdlib.h>
int touch(int index) { char *block = malloc(2); block[index] = 0; free(block); return 0; }
int main(int argc, char **argv) { return touch(argc); }
`
/** usage: spawn <method> <program> [argument]. It starts the program with an empty environment. */
const SPAWN = `#define _GNU_SOURCE
#include <fcntl.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/sendfile.h>
#include <sys/wait.h>
#include <unistd.h>
#define METHOD(name) if (!strcmp(argv[1], name))
int main(int argc, char **argv) {
  char *empty[] = {NULL}, command[4096];
  int status = 0, file = open(argv[2], O_RDONLY);
  snprintf(command, sizeof command, "'%s' %s", argv[2], argc > 3 ? argv[3] : "");
  clearenv();
  METHOD("execl") execl(argv[2], argv[2], argv[3], NULL);
  METHOD("execvpe") execvpe(argv[2], argv + 2, empty);
  METHOD("execveat") execveat(open(".", O_PATH), argv[2], argv + 2, empty, 0);
  METHOD("fexecve") fexecve(file, argv + 2, empty);
  METHOD("memfd") { int copy = memfd_create("copy", 0); sendfile(copy, file, NULL, 1 << 30); fexecve(copy, argv + 2, empty); }
  METHOD("posix_spawn") return posix_spawn(NULL, argv[2], NULL, NULL, argv + 2, NULL) || wait(&status) < 0 || status;
  METHOD("system") return system(command) != 0;
  METHOD("popen") return pclose(popen(command, "r")) != 0;
  return 1;
}
`
const project = createDirectory({ 'overrun.c': OVERRUN, 'spawn.c': SPAWN })
const outside = createDirectory()
runCompiler(project, ['-g', 'overrun.c', '-o', 'overrun'])
runCompiler(project, ['-static', 'overrun.c', '-o', 'static'])
runCompiler(project, ['-g', '-shared', '-fPIC', 'overrun.c', '-o', 'libtouch.so'])
runCompiler(project, ['-shared', '-fPIC', '-nostartfiles', 'overrun.c', '-o', 'libbare.so'])
runCompiler(project, ['-g', 'spawn.c', '-o', 'spawn'])
// The same launcher as a system tool, which runs outside Valgrind.
runCompiler(project, ['-O1', 'spawn.c', '-o', join(outside, 'spawn')])
runCompiler(project, ['-g', '-gdwarf-4', '-fPIC', '-fstack-protector-all', 'overrun.c', '-o', join(outside, 'built')])
execaSync('strip', ['overrun', '-o', join(outside, 'installed')], { cwd: project })

/** Registers each command as a test, and gives for each its findings' kinds, or else its state. */
async function runCommands(commands, options) {
  const entries = Object.entries(commands)
  const lines = entries.map(([name, command]) => `add_test(${name} sh -c [=[${command}]=])`)
  writeFiles(project, { 'CTestTestfile.cmake': lines.join('\n') })
  const { report } = await runMemvetTest(project, ['.'], options)
  const getResult = (name) =>
    listKinds(report.findings.filter(({ test }) => test.name === name)).join() ||
    report.tests.find((entry) => entry.name === name).state
  return { report, results: Object.fromEntries(entries.map(([name]) => [name, getResult(name)])) }
}

function mapValues(object, transform) {
  return Object.fromEntries(Object.entries(object).map(([key, value]) => [key, transform(value)]))
}

const inTemporaryDirectory = (command) => `d=$(mktemp -d -p ${outside}) && ${command}`

test("the project's program is checked however it starts", async () => {
  const commands = {
    copy: inTemporaryDirectory('cp -p overrun $d/other && $d/other'),
    hard_link: inTemporaryDirectory('ln overrun $d/link && $d/link'),
    compiled: inTemporaryDirectory('cc -Os -fno-builtin -fno-tree-dse overrun.c -o $d/a.out && $d/a.out'),
    installed_earlier: `${outside}/installed`,
    built_elsewhere: `${outside}/built`,
    loader: `env -i ${LOADER} --library-path /lib --argv0 other ./overrun`,
    ...Object.fromEntries(
      ['execl', 'execvpe', 'execveat', 'memfd', 'posix_spawn', 'system', 'popen'].map((method) => [
        method,
        `${outside}/spawn ${method} ./overrun`,
      ]),
    ),
    ...Object.fromEntries(
      ['execveat', 'fexecve', 'memfd', 'system'].map((method) => [`checked_${method}`, `./spawn ${method} ./overrun`]),
    ),
  }
  const buggy = await runCommands(mapValues(commands, (command) => `${command} bug`))
  expect(buggy.results).toEqual(mapValues(commands, () => 'invalid-write'))
  expect(buggy.report.unchecked).toBeUndefined()
  const fixed = await runCommands(commands)
  expect(fixed.results).toEqual(mapValues(commands, () => 'passed'))
})

test("the project's code that cannot be checked is listed", async () => {
  const python = (library, ending) =>
    `python3 -c 'import _ctypes, ctypes, os; library = ctypes.CDLL("${library}"); ${ending}'; true`
  const commands = {
    static_copy: inTemporaryDirectory('cp static $d && $d/static && rm $d/static'),
    static_memfd: `${outside}/spawn memfd ./static`,
    static_interpreter: inTemporaryDirectory('echo "#!$PWD/static" > $d/script && chmod +x $d/script && $d/script'),
    static_after_dynamic: inTemporaryDirectory('cp overrun $d/a && $d/a && rm $d/a && cp static $d/a && $d/a'),
    dlclose: python('./libtouch.so', '_ctypes.dlclose(library._handle)'),
    _exit: `LD_LIBRARY_PATH=. ${python('libtouch.so', 'os._exit(0)')}`,
    exec: python('./libtouch.so', 'os.execv("/bin/true", ["true"])'),
    signal: python('./libbare.so', 'os.kill(os.getpid(), 9)'),
    library_copy: inTemporaryDirectory(`cp libtouch.so $d && cd $d && ${python('./libtouch.so', 'os._exit(0)')}`),
    preloaded: 'LD_PRELOAD=./libtouch.so /bin/true',
    no_access_to_gate: `python3 -c 'import os; d = os.environ["LD_PRELOAD"]; os.rename(d, d + "-"); os.execv("./overrun", ["a"])' 2> /dev/null`,
  }
  const { results, report } = await runCommands(commands)
  expect(results).toEqual(mapValues(commands, () => 'unchecked'))
  expect(report.unchecked).toHaveLength(Object.keys(commands).length)
})

test('a system tool is not checked, wherever it is', async () => {
  mkdirSync(join(project, 'environment/conda-meta'), { recursive: true })
  cpSync('/usr/bin/sort', join(project, 'environment/bin/sort'))
  copyFileSync('/usr/bin/sort', join(outside, 'sort'))
  symlinkSync('/usr/bin/sort', join(project, 'sort'))
  const commands = {
    prefix_in_project: 'environment/bin/sort /dev/null',
    installed: `${outside}/sort /dev/null`,
    link: './sort /dev/null',
    copied: inTemporaryDirectory('cp /usr/bin/sort $d/other && $d/other /dev/null'),
    ldd: 'ldd ./overrun && ldd ./libtouch.so',
    not_executable: 'install -m 644 static data && ! ./data',
  }
  const { results, report } = await runCommands(commands)
  expect(results).toEqual(mapValues(commands, () => 'passed'))
  expect(report.unchecked).toEqual([expect.stringContaining('No test ran a program')])
})

describe('a test sees no change', () => {
  test('in its environment, its name, errno or the search path of dlopen', async () => {
    writeFiles(project, {
      'show.c': `#define _GNU_SOURCE
#include <errno.h>
#include <stdio.h>
int main(int argc, char **argv, char **envp) {
  printf("%s %s %d", argv[0], program_invocation_short_name, errno);
  while (*envp) printf(" %s", *envp++);
}`,
    })
    writeFiles(outside, {
      'plugin.c': 'int plugin;',
      'open.c': '#include <dlfcn.h>\nint main(void) { return dlerror() || !dlopen("libplugin.so", RTLD_NOW); }',
    })
    runCompiler(project, ['show.c', '-o', 'show'])
    runCompiler(outside, ['-shared', 'plugin.c', '-o', 'libplugin.so'])
    runCompiler(outside, ['open.c', '-Wl,--enable-new-dtags,-rpath,$ORIGIN', '-o', 'open'])
    const commands = {
      tool: 'test "$(env -i A=1 env)" = A=1',
      empty_preload: 'test "$(env -i LD_PRELOAD= env)" = LD_PRELOAD=',
      program: 'test "$(env -i A=1 ./show)" = "./show show 0 A=1"',
      name: `test "$(bash -c 'exec -c -a x/other ./show')" = "x/other other 0"`,
      shell_command: `test "$(${outside}/spawn system echo '$0 $# "it'"'"'s" $LD_PRELOAD')" = "sh 0 it's"`,
      runpath: `${outside}/open`,
    }
    const { results } = await runCommands(commands)
    expect(results).toEqual(mapValues(commands, () => 'passed'))
  })

  test('in its descriptors', async () => {
    writeFiles(project, {
      'descriptors.c': `#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>
static int has_extra_descriptor(void) { int copy = dup(0); close(copy); return copy != 3; }
int main(void) {
  int status = -1;
  if (!fork()) return has_extra_descriptor();
  wait(&status);
  return status || has_extra_descriptor() || system("test ! -e /proc/self/fd/3");
}`,
    })
    runCompiler(project, ['descriptors.c', '-o', 'descriptors'])
    expect((await runCommands({ lowest: './descriptors' })).results).toEqual({ lowest: 'passed' })
  })

  test('in the stack that an exec needs', async () => {
    writeFiles(project, {
      'small-stack.c': `#define _GNU_SOURCE
#include <sched.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>
enum { GUARD_BYTES = 65536, STACK_BYTES = 2048 };
static int start(void *argv) { return execve(*(char **)argv, argv, (char *[]){"A=1", NULL}); }
int main(int argc, char **argv) {
  char *memory = mmap(NULL, 2 * GUARD_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  mprotect(memory, GUARD_BYTES, PROT_NONE);
  int status = -1;
  waitpid(clone(start, memory + GUARD_BYTES + STACK_BYTES, SIGCHLD, argv + 1), &status, 0);
  return status != 0;
}`,
    })
    runCompiler(project, ['-g', 'small-stack.c', '-Wl,-z,now', '-o', 'small-stack'])
    runCompiler(project, ['-O1', 'small-stack.c', '-Wl,-z,now', '-o', join(outside, 'small-stack')])
    const commands = {
      checked: './small-stack /bin/true',
      searching: `./small-stack ${outside}/installed`,
      native: `${outside}/small-stack ${outside}/installed`,
    }
    expect((await runCommands(commands)).results).toEqual(mapValues(commands, () => 'passed'))
  })

  test("in GoogleTest's threadsafe death tests", async () => {
    const directory = createDirectory({
      'death.cc': `#include <gtest/gtest.h>
TEST(RejectDeathTest, Aborts) { EXPECT_DEATH(abort(), ""); }`,
    })
    runCompiler(directory, ['-g', 'death.cc', '-lgtest', '-lgtest_main', '-o', 'death'], 'g++')
    const { exitCode, report } = await runMemvetTest(directory, ['death', '--', '--gtest_death_test_style=threadsafe'])
    expect([exitCode, report.findings, report.complete]).toEqual([0, [], true])
  })
})
