// A leak belongs to the case that allocated the block, and is excused only if that case failed or skipped.
import { execaSync } from 'execa'
import { describe, expect, test } from 'vitest'
import { createDirectory } from '../helpers/index.js'
import { buildProgram, formatNamedCases, runBuggy, runFixed } from './program-builder.js'
import { getTestStates, groupFindingsByTest, runMemvetTest } from './suite-reports.js'

/** Each call overwrites the block of the previous one, whose size identifies the case. */
const SET_NAME = `static char *volatile name;
static void set_name(size_t size) { if (!IS_BUGGY) free(name); name = (char *)malloc(size); }
static void clear_name(void) { free(name); name = NULL; }
`

describe('a block that a skipped case overwrites', () => {
  test.each([
    {
      framework: 'cmocka',
      flags: ['-lcmocka'],
      source: `#include <cmocka.h>
        static int set_up(void **state) { set_name(8); return 0; }
        static void first(void **state) {}
        static void skips(void **state) { skip(); }
        static void last(void **state) { clear_name(); }
        int main(void) {
          const struct CMUnitTest tests[] = {cmocka_unit_test_setup(first, set_up), cmocka_unit_test_setup(skips, set_up),
                                             cmocka_unit_test_setup(last, set_up)};
          return cmocka_run_group_tests(tests, NULL, NULL);
        }`,
    },
    {
      framework: 'GoogleTest',
      flags: ['-lgtest', '-lgtest_main'],
      compiler: 'g++',
      source: `#include <gtest/gtest.h>
        struct Names : testing::Test { void SetUp() override { set_name(8); } };
        TEST_F(Names, first) {}
        TEST_F(Names, skips) { GTEST_SKIP(); }
        TEST_F(Names, last) { clear_name(); }`,
    },
  ])("is its allocator's leak, and the skipped case's own is excused, in $framework", async (program) => {
    const directory = buildProgram(SET_NAME + program.source, program.flags, program.compiler)
    const { report } = await runBuggy(directory, [])
    expect(groupFindingsByTest(report)).toEqual({ first: ['leak 8'] })
    expect(getTestStates(report)).toEqual({ first: 'failed', skips: 'skipped', last: 'passed' })
    expect(await runFixed(directory, [])).toEqual([0, []])
  })
})

test("a group set-up's block, an indirect loss and stop() are reported beside a skip and a failure", async () => {
  const directory = buildProgram(
    `#include <cmocka.h>
    ${SET_NAME}
    static void *volatile head;
    static void push(size_t size) { void **node = calloc(size, 1); *node = head; head = node; }
    static int set_up_group(void **state) { set_name(8); return 0; }
    static int tear_down_group(void **state) { lose(48); return 0; }
    static void overwrites(void **state) { if (!IS_BUGGY) clear_name(); name = NULL; skip(); }
    static void pushes(void **state) { if (IS_BUGGY) push(16); }
    static void drops(void **state) { push(24); head = NULL; skip(); }
    static void fails(void **state) { lose(32); assert_false(IS_BUGGY); }
    static void stops(void **state) {
      lose(40);
    #ifdef stop
      stop();
    #endif
    }
    int main(void) {
      const struct CMUnitTest tests[] = {cmocka_unit_test(overwrites), cmocka_unit_test(pushes), cmocka_unit_test(drops),
                                         cmocka_unit_test(fails), cmocka_unit_test(stops)};
      return cmocka_run_group_tests(tests, set_up_group, tear_down_group);
    }`,
    ['-lcmocka'],
  )
  const { report } = await runBuggy(directory, [])
  expect(groupFindingsByTest(report)).toEqual({ pushes: ['leak 16'], stops: ['leak 40'], main: ['leak 8', 'leak 48'] })
  expect(await runFixed(directory, [])).toEqual([0, []])
})

test("an expected failure in doctest excuses its own leak and not an earlier case's", async () => {
  const directory = buildProgram(
    `#define DOCTEST_CONFIG_IMPLEMENT_WITH_MAIN
    #include <doctest/doctest.h>
    ${SET_NAME}
    TEST_CASE("first") { set_name(8); }
    TEST_CASE("throws" * doctest::should_fail()) { set_name(16); throw 1; }
    TEST_CASE("last") { set_name(24); clear_name(); }`,
    ['-g0'],
    'g++',
  )
  expect(groupFindingsByTest((await runBuggy(directory, [])).report)).toEqual({ first: ['leak 8'] })
})

test('a block that was freed when the heap became empty is not taken for a later leak', async () => {
  // The allocation is too deep for its stack to show a case, so both cases share one site.
  const source = formatNamedCases(
    { creates: 'create(60);', frees: 'free(fixture);', leaks: 'create(60); fixture = NULL;' },
    {
      globals:
        'void *volatile fixture; void create(int depth) { if (depth) create(depth - 1); else fixture = malloc(8); }',
    },
  )
  expect(groupFindingsByTest((await runBuggy(buildProgram(source))).report)).toEqual({ leaks: ['leak 8'] })
})

describe('a named case that does not return', () => {
  test.each([
    ['exit(0)', 'exit(0);', { first: ['leak 8'], ends: ['leak 16'], main: ['leak 24'] }],
    ['_exit(0)', '_exit(0);', { first: ['leak 8'], ends: ['leak 16'], main: ['leak 24'] }],
    ['longjmp', 'longjmp(target, 1);', { first: ['leak 8'], ends: ['leak 16'], main: ['leak 24', 'leak 32'] }],
    ['a skip', 'exit(77);', { first: ['leak 8'], main: ['leak 24'] }],
    ['a failure', 'exit(1);', { first: ['leak 8'], main: ['leak 24'] }],
    ['exec', 'execl("/bin/true", "true", NULL);', { first: ['leak 8'], main: ['leak 24'] }],
  ])("ends by %s and hides no other case's leak", async (_, ending, expected) => {
    const directory = buildProgram(`static jmp_buf target;
      void test_first(void) { lose(8); }
      void test_ends(void) { lose(16); ${ending} }
      int main(void) { lose(24); test_first(); if (!setjmp(target)) test_ends();
        lose(32); }`)
    expect(groupFindingsByTest((await runBuggy(directory)).report)).toEqual(expected)
  })
})

test("a child's leak is its case's however it was created, and its parent's is not repeated", async () => {
  const createChild = (call, size) => `if (${call} == 0) { lose(${size}); _exit(0); } wait(NULL);`
  const directory = buildProgram(
    formatNamedCases(
      {
        parent: 'lose(8);',
        fork: createChild('fork()', 16),
        vfork: createChild('vfork()', 24),
        _Fork: createChild('_Fork()', 32),
        syscall: createChild('syscall(SYS_clone, SIGCHLD, 0, 0, 0, 0)', 40),
        clone: 'clone(run_child, stack + sizeof stack, SIGCHLD, NULL); wait(NULL);',
        daemon: 'if (fork() == 0) { daemon(1, 1); lose(56); exit(0); } wait(NULL);',
        spawn: 'pid_t pid; posix_spawn(&pid, "/nonexistent", NULL, NULL, (char *[]){"x", NULL}, NULL); wait(NULL);',
      },
      {
        globals: `#include <sched.h>\n#include <spawn.h>\n#include <sys/syscall.h>
          static char stack[16384];
          static int run_child(void *unused) { lose(48); return 0; }`,
      },
    ),
  )
  const { report } = await runBuggy(directory)
  expect(groupFindingsByTest(report)).toEqual({
    parent: ['leak 8'],
    fork: ['leak 16'],
    vfork: ['leak 24'],
    _Fork: ['leak 32'],
    syscall: ['leak 40'],
    clone: ['leak 48'],
    daemon: ['leak 56'],
  })
  expect(await runFixed(directory)).toEqual([0, []])
})

test('a stripped program that leaks and then skips is not complete', async () => {
  const directory = buildProgram(formatNamedCases({ first: 'lose(8);', skips: 'exit(77);' }), ['-s'])
  const { report, exitCode } = await runBuggy(directory)
  expect([exitCode, report.unchecked]).toEqual([2, [expect.stringContaining('leaked and then skipped')]])
})

test('CTest lists a discovered case once, and WILL_FAIL excuses only the case that failed', async () => {
  const directory = createDirectory({
    'CMakeLists.txt': `cmake_minimum_required(VERSION 3.21)
      project(skips CXX)
      enable_testing()
      find_package(GTest REQUIRED)
      include(GoogleTest)
      add_executable(skips skips.cpp)
      target_link_libraries(skips GTest::gtest_main)
      gtest_discover_tests(skips TEST_FILTER Suite.*)
      add_test(NAME will_fail COMMAND skips --gtest_filter=Failing.*)
      set_tests_properties(will_fail PROPERTIES WILL_FAIL ON)`,
    'skips.cpp': `#include <gtest/gtest.h>
      static void lose(size_t size) { void *volatile block = malloc(size); block = nullptr; }
      TEST(Suite, Passes) {}
      TEST(Suite, Skips) { GTEST_SKIP(); }
      TEST(Failing, Leaks) { lose(8); }
      TEST(Failing, Fails) { lose(16); FAIL(); }`,
  })
  execaSync('cmake', ['-B', 'build'], { cwd: directory })
  execaSync('cmake', ['--build', 'build'], { cwd: directory })
  const { report } = await runMemvetTest(directory, ['build'])
  expect(report.tests.map(({ name, state }) => `${name}: ${state}`)).toEqual([
    'Suite.Passes: passed',
    'Suite.Skips: skipped',
    'will_fail > Failing.Leaks: failed',
    'will_fail > Failing.Fails: passed',
  ])
  expect(report.findings).toMatchObject([{ bytes: 8 }])
})
