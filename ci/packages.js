// The system packages that building, testing and benchmarking need.
import { spawnSync } from 'node:child_process'

const isCommandSuccessful = (command, args, input) => spawnSync(command, args, { input }).status === 0
export const createProgramCheck = (name) => () => isCommandSuccessful(name, ['--version'])
const createHeaderCheck = (compiler, header) => () =>
  isCommandSuccessful(compiler, ['-E', '-x', 'c', '-'], `#include <${header}>\n`)
const createSanitizerCheck = (compiler) => () =>
  isCommandSuccessful(compiler, ['-fsanitize=address', '-x', 'c', '-', '-o', '/dev/null'], 'int main(void) {}')

/** Debian package names, each with a portable check that the package is installed. */
export const BASE = {
  gcc: createProgramCheck('cc'),
  'libc6-dev': createHeaderCheck('cc', 'stdio.h'),
  valgrind: createHeaderCheck('cc', 'valgrind/memcheck.h'),
  'libc6-dbg': () => isCommandSuccessful('valgrind', ['--quiet', 'true']),
}
export const EXTRA = {
  test: {
    'g++': createProgramCheck('g++'),
    clang: createProgramCheck('clang'),
    'libclang-rt-dev': createSanitizerCheck('clang'),
    'clang-19': createProgramCheck('clang-19'),
    'libclang-rt-19-dev': createSanitizerCheck('clang-19'),
    'libomp-19-dev': createHeaderCheck('clang-19', 'omp.h'),
    'clang-format-19': createProgramCheck('clang-format-19'),
    lcov: createProgramCheck('genhtml'),
    llvm: createProgramCheck('llvm-cov'),
    rustc: createProgramCheck('rustc'),
    'pkg-config': createProgramCheck('pkg-config'),
    'libjemalloc-dev': createHeaderCheck('cc', 'jemalloc/jemalloc.h'),
    'libglib2.0-dev': () => isCommandSuccessful('pkg-config', ['--exists', 'glib-2.0']),
    cmake: createProgramCheck('cmake'),
    meson: createProgramCheck('meson'),
    'ninja-build': createProgramCheck('ninja'),
    make: createProgramCheck('make'),
    autoconf: createProgramCheck('autoconf'),
    automake: createProgramCheck('automake'),
    libtool: createProgramCheck('libtoolize'),
    gdb: createProgramCheck('gdb'),
    git: createProgramCheck('git'),
    chromium: createProgramCheck('chromium'),
    'libcjson-dev': createHeaderCheck('cc', 'cjson/cJSON.h'),
    'zlib1g-dev': createHeaderCheck('cc', 'zlib.h'),
    'libsqlite3-dev': createHeaderCheck('cc', 'sqlite3.h'),
    'libexpat1-dev': createHeaderCheck('cc', 'expat.h'),
    'libyaml-dev': createHeaderCheck('cc', 'yaml.h'),
    'libcmocka-dev': createHeaderCheck('cc', 'cmocka.h'),
    check: createHeaderCheck('cc', 'check.h'),
    'libcpputest-dev': () => isCommandSuccessful('pkg-config', ['--exists', 'cpputest']),
    'libgtest-dev': () => isCommandSuccessful('pkg-config', ['--exists', 'gtest']),
    catch2: () => isCommandSuccessful('pkg-config', ['--exists', 'catch2']),
    'doctest-dev': () => isCommandSuccessful('g++', ['-E', '-x', 'c++', '-'], '#include <doctest/doctest.h>\n'),
  },
  bench: {
    cmake: createProgramCheck('cmake'),
    make: createProgramCheck('make'),
    'zlib1g-dev': createHeaderCheck('cc', 'zlib.h'),
    'libsqlite3-dev': createHeaderCheck('cc', 'sqlite3.h'),
    'libcmocka-dev': createHeaderCheck('cc', 'cmocka.h'),
  },
}
