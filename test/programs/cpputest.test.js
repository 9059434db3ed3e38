// CppUTest replaces operator new, adds forms of its own, and keeps guard bytes and a list node in each block.
import { expect, test } from 'vitest'
import { createDirectory, listKinds, runCli, runCompiler } from '../helpers/index.js'
import { runMemvetTest } from './suite-reports.js'

const SOURCE = `#include <string>
#include <CppUTest/CommandLineTestRunner.h>
#include <CppUTest/TestHarness.h>
#include <CppUTest/TestMemoryAllocator.h>
#include <CppUTest/MemoryLeakDetectorMallocMacros.h>
TEST_GROUP(Correct){};
TEST(Correct, UsesEachAllocator) {
  int *numbers = new int[3]{1, 2, 3};
  LONGS_EQUAL(3, numbers[2]);
  delete[] numbers;
  delete new std::string(100, 'x');
  char *text = (char *)malloc(2);
  text[1] = 'a';
  text = (char *)realloc(text, 50);
  LONGS_EQUAL('a', text[1]);
  free(text);
  free(malloc(0));
}
static void *cache[200];
TEST_GROUP(CorrectCache){};
TEST(CorrectCache, KeepsTheDetectorWorking) { 
  EXPECT_N_LEAKS(200);
  for (int index = 0; index < 200; index++) cache[index] = index % 3 ? calloc(1, 1) : new int(1);
}
struct CountingAllocator : TestMemoryAllocator {
  int call_count = 0;
  char *alloc_memory(size_t size, const char *file, size_t line) { call_count++; return TestMemoryAllocator::alloc_memory(size, file, line); }
};
TEST(Correct, SeesTheSameCalls) {
  CountingAllocator allocator;
  setCurrentMallocAllocator(&allocator);
  free(malloc(1));
  setCurrentMallocAllocatorToDefault();
  LONGS_EQUAL(2, allocator.call_count);
}
TEST_GROUP(Overrun){};
TEST(Overrun, New) { char *block = new char[4]; volatile char byte = block[4]; delete[] block; }
TEST(Overrun, Malloc) { char *block = (char *)malloc(4); volatile char byte = block[4]; free(block); }
TEST_GROUP(Leak){};
TEST(Leak, Undetected) { IGNORE_ALL_LEAKS_IN_TEST(); new char[11]; malloc(12); }
TEST_GROUP(Reported){};
TEST(Reported, Lost) { new char[13]; }
int main(int argc, char **argv) { return CommandLineTestRunner::RunAllTests(argc, argv); }
`
const directory = createDirectory({ 'suite.cc': SOURCE })
runCompiler(directory, ['-g', '-w', '-c', 'suite.cc'], 'g++')
runCompiler(directory, ['suite.o', '-lCppUTest', '-o', 'suite'], 'g++')
runCompiler(directory, ['suite.o', '-s', '-lCppUTest', '-o', 'stripped'], 'g++')

// -g selects the groups whose names contain its value, and -sg the one of that name.
test.each([
  ['suite', '-g'],
  ['stripped', '-sg'],
])('correct code has no finding in %s', async (program, flag) => {
  const { exitCode, report } = await runMemvetTest(directory, [program, '--', flag, 'Correct'])
  expect([exitCode, report.findings, report.complete]).toEqual([0, [], true])
})

test('an overrun into the guard bytes is found', async () => {
  const { report } = await runMemvetTest(directory, ['suite', '--', '-g', 'Overrun'])
  expect(listKinds(report.findings)).toEqual(['invalid-read', 'invalid-read'])
  expect(report.findings[0].message).toContain('0 bytes after a block of 4 bytes')
})

test("a leak is found despite the detector's list", async () => {
  const { report } = await runMemvetTest(directory, ['suite', '--', '-g', 'Leak'])
  expect(report.findings.map(({ bytes }) => bytes).sort()).toEqual([11, 12])
})

test("memvet run does the same after an exec, and CppUTest's own verdict stands", async () => {
  const run = (group) => runCli(directory, ['run', '--format', 'json', '--', 'env', './suite', '-g', group])
  const [correct, leaking] = await Promise.all([run('Correct'), run('Reported')])
  expect(correct.exitCode).toBe(0)
  expect(JSON.parse(leaking.stdout).findings).toMatchObject([{ kind: 'leak', bytes: 13 }])
  expect(leaking.stderr).toContain('Memory leak(s) found')
})
