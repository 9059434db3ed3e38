import { expect, test } from 'vitest'
import { defineLeakKindTests } from './leak-kinds.js'
import { buildProgram, runBuggy } from './program-builder.js'
import { groupFindingsByTest } from './suite-reports.js'

defineLeakKindTests()

test("GoogleTest and the C++ runtime hold no descriptor, and a global's stream does", async () => {
  const source = `#include <fstream>
      #include <gtest/gtest.h>
      static std::ofstream *stream;
      TEST(Abc, leaks) { OPEN; }
      TEST(Abcd, holds) { stream = new std::ofstream("/dev/null"); }`
  const directory = buildProgram(source, ['-lgtest', '-lgtest_main'], 'g++')
  expect(groupFindingsByTest((await runBuggy(directory, [])).report)).toEqual({ leaks: ['fd-leak'] })
})
