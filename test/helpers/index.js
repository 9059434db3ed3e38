import { mkdirSync, mkdtempSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { execa, execaSync } from 'execa'
import { load } from 'memvet'
import { afterAll, onTestFinished, TestRunner } from 'vitest'

export const root = join(import.meta.dirname, '../..')
export const scratch = process.env.MEMVET_TEST_SCRATCH
export const fixtures = join(root, 'test/fixtures')
export const CHECKERS = ['memcheck', 'asan']
export const nodePath = process.execPath
export const cliPath = join(scratch, 'node_modules/memvet/dist/harness/cli/main.js')

const INCLUDES = ['stdbool', 'stddef', 'stdint', 'stdio', 'stdlib', 'string']
  .map((name) => `#include <${name}.h>\n`)
  .join('')

/** Creates a directory that contains `files`, from which `memvet` can be imported. */
export function createDirectory(files = {}) {
  const directory = mkdtempSync(join(scratch, 'project-'))
  writeFiles(directory, files)
  return directory
}

export function writeFiles(directory, files) {
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(directory, name)), { recursive: true })
    writeFileSync(join(directory, name), content)
  }
}

export function readText(...path) {
  return readFileSync(join(...path), 'utf8')
}

/** Some tests load a prebuilt library under AddressSanitizer on purpose, although that result is incomplete. */
function closeLibrary(lib) {
  try {
    lib.$.close()
  } catch (error) {
    if (error.code !== 'NOT_CHECKED' || !/built without -fsanitize=address/.test(error.message)) throw error
  }
}

/** Loads a library, and closes it after the test or the suite. Closing must report no finding. */
export async function openLibrary(options) {
  let lib
  ;(TestRunner.getCurrentTest() ? onTestFinished : afterAll)(() => lib && closeLibrary(lib))
  lib = await load(options)
  return lib
}

/** Loads C source `code` with the standard includes, and closes it after the test or the suite. */
export function openC(code, options) {
  return openLibrary(createCOptions(code, options))
}

export function createCOptions(code, options) {
  return { code: INCLUDES + code, ...options }
}

/** Returns the text of the innermost C line of a finding, or of one of its related stacks. */
export function getSourceLine({ stack }) {
  const frame = stack.find(({ file }) => file)
  return readText(frame.file).split('\n')[frame.line - 1].trim()
}

export function listKinds(findings) {
  return findings.map(({ kind }) => kind)
}

export function captureError(action) {
  try {
    action()
  } catch (error) {
    return error
  }
  throw new Error('It did not throw.')
}

export function runCompiler(cwd, args, compiler = 'gcc') {
  execaSync(compiler, args, { cwd })
}

/** Runs Node as a user would, without this run's own vitest variables. */
export function runNode(cwd, args, { env, ...options } = {}) {
  const inherited = Object.entries(process.env).filter(
    ([name]) => !/^(VITEST|CI$|GITHUB_|FORCE_COLOR|TEST$|NODE_ENV|AI_AGENT|CLAUDE)/.test(name),
  )
  return execa(process.execPath, args, {
    cwd,
    reject: false,
    all: true,
    extendEnv: false,
    env: { ...Object.fromEntries(inherited), NO_COLOR: '1', ...env },
    ...options,
  })
}

export function runScript(text, options) {
  return runNode(createDirectory({ 'main.mjs': text }), ['main.mjs'], options)
}

export function runCli(cwd, args, options) {
  return runNode(cwd, [cliPath, ...args], options)
}

/** Returns the text of a strict tsconfig.json that accepts a header's declarations. */
export function createTsconfig(options) {
  return JSON.stringify({ compilerOptions: { strict: true, noEmit: true, allowArbitraryExtensions: true, ...options } })
}

export function runTsc(cwd) {
  return execa('tsc', { cwd, localDir: root, preferLocal: true, reject: false, all: true })
}

/** Returns the PIDs of the processes whose command lines contain `text`. */
export function findProcessesByCommandLine(text) {
  return readdirSync('/proc').filter((pid) => {
    try {
      return /^\d+$/.test(pid) && readText('/proc', pid, 'cmdline').includes(text)
    } catch {
      return false
    }
  })
}
