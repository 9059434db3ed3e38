import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { dirname, join, relative } from 'node:path'
import { pathToFileURL } from 'node:url'
import type { TestProject, Vitest } from 'vitest/node'
import {
  createOptionError,
  getErrorMessage,
  type LoadOptions,
  packageRoot,
  requireLazily,
  toList,
  toSettings,
} from '../../src/entries/basics.ts'
import { discoverTests, type RegisteredTest, splitIntoIndependentGroups } from '../../src/entries/programs.ts'
import type { CTestFile } from './c-test-runner.ts'
import type { CTestOptions, PluginOptions } from './options.ts'

/** vitest filters, shards and schedules by file, so a small test file is generated for each of a project's C tests. */

const RUNNER_URL = pathToFileURL(join(packageRoot, 'dist/harness/vitest/c-test-runner.js')).href
const MAX_FILE_STEM_LENGTH = 100
/** Several projects may inherit one `cTests` option from their root config, but its tests must run only once. */
const claimedKeys = new WeakMap<Vitest, Set<string>>()

const cTestFiles = new Map<string, CTestFile>()

/** Returns the tests and options of the generated test file at `path`. */
export function getCTestFile(path: string): CTestFile | undefined {
  return cTestFiles.get(path)
}

function tryClaimKey(vitest: Vitest, key: string): boolean {
  const keys = claimedKeys.get(vitest) ?? new Set()
  claimedKeys.set(vitest, keys)
  return !keys.has(key) && keys.add(key).has(key)
}

function toCTestOptions(cTestsOption: NonNullable<PluginOptions['cTests']>): CTestOptions {
  if (typeof cTestsOption === 'boolean') return {}
  return typeof cTestsOption === 'string' || Array.isArray(cTestsOption) ? { paths: cTestsOption } : cTestsOption
}

function sanitiseFileName(name: string): string {
  return name
    .replace(/[^\w.+-]+/g, '_')
    .replace(/^\./, '_')
    .slice(0, MAX_FILE_STEM_LENGTH)
}

/** The file names do not end in `.test.js`, so that no other vitest configuration matches them. */
function assignFileNames(groups: RegisteredTest[][]): Map<string, RegisteredTest[]> {
  const files = new Map<string, RegisteredTest[]>()
  for (const group of groups) {
    const primaryTest =
      group.find(({ constraints }) => !constraints.fixturesSetup && !constraints.fixturesCleanup) ?? group[0]
    const stem = sanitiseFileName(primaryTest?.name ?? '')
    let name = `${stem}.c-test.mjs`
    for (let suffixNumber = 2; files.has(name); suffixNumber++) name = `${stem}-${suffixNumber}.c-test.mjs`
    files.set(name, group)
  }
  return files
}

/** An up-to-date file is not rewritten, since a write would trigger watch mode or disturb another shard's run. */
function syncDirectory(directory: string, contentsByName: Map<string, string>): void {
  try {
    mkdirSync(directory, { recursive: true })
    writeFileSync(join(dirname(directory), '.gitignore'), '*\n')
    for (const name of readdirSync(directory)) if (!contentsByName.has(name)) rmSync(join(directory, name))
    for (const [name, text] of contentsByName) {
      const path = join(directory, name)
      if (!existsSync(path) || readFileSync(path, 'utf8') !== text) writeFileSync(path, text)
    }
  } catch (error) {
    throw createOptionError(
      `"cTests" cannot write test files in ${directory}: ${getErrorMessage(error)}. Make it writable.`,
    )
  }
}

/** Adds the C tests to `project`. Paths are relative to `baseDirectory`. `defaults` are the plugin's `load` options. */
export async function addCTests(
  project: TestProject,
  cTestsOption: NonNullable<PluginOptions['cTests']>,
  baseDirectory: string,
  defaults: LoadOptions,
): Promise<void> {
  if (!tryClaimKey(project.vitest, JSON.stringify([baseDirectory, cTestsOption]))) return
  const { paths, config, cases, timeout, timeoutScale } = toCTestOptions(cTestsOption)
  const { leakKinds, suppressions, origins, valgrindArgs } = toSettings(defaults)
  const checksDescriptorsOutsideCases = defaults.leakKinds?.includes('descriptor')
  const tests = await discoverTests({ base: baseDirectory, paths: toList(paths), config })
  const directory = join(
    project.config.root,
    '.memvet',
    project.name ? `tests-${sanitiseFileName(project.name)}` : 'tests',
  )
  const options = { base: project.vitest.config.root, cases: toList(cases), timeout, timeoutScale, valgrindArgs }
  const contentsByName = new Map<string, string>()
  for (const [name, group] of assignFileNames(splitIntoIndependentGroups(tests))) {
    const file: CTestFile = {
      tests: group,
      directory,
      leakKinds,
      suppressions,
      origins,
      options,
      checksDescriptorsOutsideCases,
    }
    cTestFiles.set(join(directory, name), file)
    contentsByName.set(
      name,
      `import { runCTests } from ${JSON.stringify(RUNNER_URL)}\nawait runCTests(${JSON.stringify(file, null, 2)})\n`,
    )
  }
  syncDirectory(directory, contentsByName)
  const { escapePath } = requireLazily('tinyglobby') as typeof import('tinyglobby')
  const pattern = `${escapePath(relative(project.config.dir || project.config.root, directory))}/*.c-test.mjs`
  project.config.include = [...project.config.include, pattern]
}
