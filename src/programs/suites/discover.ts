import { existsSync, readdirSync, realpathSync, statSync } from 'node:fs'
import { basename, delimiter, dirname, join, resolve } from 'node:path'
import { MemvetError } from '../../errors.ts'
import { shortenPath } from '../../findings/format-findings.ts'
import { createOptionError } from '../../options.ts'
import { findProgram } from '../../system/find-program.ts'
import { isSystemTool, mayBeProjectDirectory } from '../system-tools.ts'
import { CTEST_FILE, listCTestTests } from './ctest.ts'
import { listMesonTests, MESON_FILE } from './meson.ts'
import type { RegisteredTest } from './registered-test.ts'

export interface DiscoveryOptions {
  /** The base of relative `paths`, and the directory to search for a build if `paths` is empty. */
  base: string
  paths: string[]
  /** The arguments for the programs in `paths`. */
  args?: string[]
  /** The configuration to test in a multi-config CMake build. */
  config?: string
}

const MAX_BUILD_SEARCH_DEPTH = 3
const AUTOMAKE_SKIP_STATUS = 77
const TOOL_DIRECTORY = /^\/(usr|s?bin|lib\w*|opt|nix|snap)(\/|$)|\/\.|\/node_modules\//
/** A package may install its own tests, as in /usr/libexec/installed-tests. */
const INSTALLED_TEST = /\/lib(64|exec)?\/.*test/

function isBuildDirectory(directory: string): boolean {
  return existsSync(join(directory, MESON_FILE)) || existsSync(join(directory, CTEST_FILE))
}

function listSubdirectories(directory: string): string[] {
  try {
    const entries = readdirSync(directory, { withFileTypes: true })
    const names = entries.filter((entry) => entry.isDirectory() || entry.isSymbolicLink()).map(({ name }) => name)
    return names.filter((name) => name !== 'node_modules' && name !== '.git').map((name) => join(directory, name))
  } catch {
    // The path is not a directory, or is not readable.
    return []
  }
}

/** The nearest build directories with tests, at or below `directory`. */
export function findBuildDirectories(directory: string): string[] {
  let level = [directory]
  for (let depth = 0; depth < MAX_BUILD_SEARCH_DEPTH && !level.some(isBuildDirectory); depth++)
    level = level.flatMap(listSubdirectories)
  return level.filter(isBuildDirectory).sort()
}

function getBuildHint(directory: string): string {
  if (existsSync(join(directory, 'CMakeCache.txt')))
    return 'Its CMake project registers none: turn on its option for tests, such as -DBUILD_TESTING=ON, and build it. If it only builds its test programs, name those.'
  if (existsSync(join(directory, 'CMakeLists.txt')))
    return 'Build the project with its tests first: cmake -B build -DCMAKE_BUILD_TYPE=Debug && cmake --build build'
  if (existsSync(join(directory, 'meson.build')))
    return 'Build the project first: meson setup build && meson compile -C build'
  return 'Name a CTest or Meson build directory, or the test programs themselves.'
}

function chooseBuildDirectory(directory: string): string {
  const [first, ...others] = findBuildDirectories(directory)
  if (!first)
    throw createOptionError(`No tests were found in ${shortenPath(directory) || '.'}. ${getBuildHint(directory)}`)
  if (others.length === 0) return first
  const names = [first, ...others].map((candidate) => shortenPath(candidate))
  throw createOptionError(`There are several build directories: ${names.join(', ')}. Name the one to test.`)
}

async function listDirectoryTests(directory: string, config: string | undefined): Promise<RegisteredTest[]> {
  const buildDirectory = chooseBuildDirectory(directory)
  const tests = existsSync(join(buildDirectory, MESON_FILE))
    ? await listMesonTests(buildDirectory)
    : await listCTestTests(buildDirectory, config)
  if (tests.length > 0) return tests
  throw createOptionError(
    `${shortenPath(buildDirectory) || '.'} registers no tests. Turn on the project's option for them and build it, or name the test programs themselves.`,
  )
}

function createStandaloneTest(program: string, { base, args = [] }: DiscoveryOptions): RegisteredTest {
  if (!findProgram(program))
    throw new MemvetError(
      'LOAD_FAILED',
      `${shortenPath(program)} is not executable. Name a built test program or a build directory.`,
    )
  // A project may be in /usr/src or /opt, so the working directory is a root unless it holds the system's tools.
  const isProjectProgram = !isSystemTool(realpathSync(program)) || INSTALLED_TEST.test(program)
  const roots = [
    isProjectProgram && program,
    mayBeProjectDirectory(base) && base,
    isProjectProgram && !isToolDirectory(dirname(program)) && dirname(program),
  ]
  return {
    name: basename(program),
    origin: program,
    isStandalone: true,
    command: [program, ...args],
    cwd: base,
    environment: [],
    roots: roots.filter((root) => root !== false),
    expectation: { skipStatus: AUTOMAKE_SKIP_STATUS },
    constraints: {},
  }
}

function isToolDirectory(directory: string): boolean {
  return TOOL_DIRECTORY.test(directory) || (process.env.PATH ?? '').split(delimiter).includes(directory)
}

/** A project may build its programs outside both its source directory and its build directory. */
function resolveProjectRoots(test: RegisteredTest): RegisteredTest {
  const commandPrograms = test.command.filter((argument) => argument.startsWith('/') && findProgram(argument))
  const programs = commandPrograms
    .map((program) => realpathSync(program))
    .filter((program) => !isToolDirectory(dirname(program)) && !isSystemTool(program))
  const roots = test.roots.filter((root) => existsSync(root)).map((root) => realpathSync(root))
  return { ...test, roots: [...new Set([...roots, ...programs])] }
}

export async function discoverTests(options: DiscoveryOptions): Promise<RegisteredTest[]> {
  const { base, paths, args = [], config } = options
  const tests: RegisteredTest[][] = []
  for (const path of new Set((paths.length > 0 ? paths : ['.']).map((relativePath) => resolve(base, relativePath)))) {
    if (!existsSync(path))
      throw new MemvetError(
        'LOAD_FAILED',
        `${shortenPath(path)} does not exist. Name a build directory or a test program, and build it first.`,
      )
    if (!statSync(path).isDirectory()) tests.push([createStandaloneTest(path, options)])
    else if (args.length > 0)
      throw createOptionError("Arguments after -- are for a test program. A build directory's tests have their own.")
    else tests.push(await listDirectoryTests(path, config))
  }
  return tests.flat().map(resolveProjectRoots)
}
