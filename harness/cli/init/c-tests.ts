import { dirname } from 'node:path'
import { readSource } from '../../../src/entries/builds.ts'
import { findFiles, isVendored } from './classify-files.ts'

/** For each build system: its build file, the pattern that registers a test, and the commands that build the tests. */
const TEST_BUILD_SYSTEMS = [
  {
    file: 'CMakeLists.txt',
    registers: /^[ \t]*(add_test|enable_testing|gtest_discover_tests)\s*\(/im,
    commands: (dir: string) => `cmake -S ${dir} -B build -DCMAKE_BUILD_TYPE=Debug && cmake --build build`,
  },
  {
    file: 'meson.build',
    registers: /^[ \t]*test\s*\(/m,
    commands: (dir: string) => `meson setup build ${dir} && meson compile -C build`,
  },
]

/** Returns instructions for running `memvet test`, if the project has CTest or Meson tests. */
export function getCTestAdvice(): string[] {
  for (const { file, registers: testPattern, commands: formatBuildCommands } of TEST_BUILD_SYSTEMS) {
    const files = findFiles(`**/${file}`).filter((path) => !isVendored(path))
    if (!files.some((path) => testPattern.test(readSource(path)))) continue
    const [topLevelFile = ''] = files.sort((a, b) => a.length - b.length)
    return [
      '\nThe project has C tests of its own. To check them too, build them and run memvet test:',
      `  ${formatBuildCommands(dirname(topLevelFile))}`,
      '  npx memvet test build',
    ]
  }
  return []
}
