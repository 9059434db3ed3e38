import { mkdtempSync, readdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { execa, execaSync } from 'execa'
import { readText } from '../helpers/index.js'
import { formatErrorLabel, formatPrototypes, readTrace, toSortedSet } from './case.js'

// This file does not use memvet's parser, so that a parser bug cannot affect both sides.

export const valgrindMinor = Number(/-3\.(\d+)/.exec(execaSync('valgrind', ['--version']).stdout)[1])

const KINDS = {
  InvalidRead: 'invalid-read',
  InvalidWrite: 'invalid-write',
  InvalidFree: 'invalid-free',
  MismatchedFree: 'mismatched-free',
  MismatchedAllocateDeallocateSize: 'mismatched-free',
  MismatchedAllocateDeallocateAlignment: 'mismatched-free',
  UninitCondition: 'uninitialised',
  UninitValue: 'uninitialised',
  Overlap: 'overlap',
  Leak_DefinitelyLost: 'leak',
  Leak_PossiblyLost: 'leak',
}

/** Runs the case's steps from a C `main` under plain Valgrind, linked with the `sources` or the `prebuilt` library. */
export async function runLinked(testCase, built, form) {
  const program = await linkCase(testCase, built, form)
  const logs = mkdtempSync(join(built.directory, 'logs-'))
  const cwd = mkdtempSync(join(built.directory, 'cwd-'))
  const flags = ['--command-line-only=yes', '--leak-check=full', '--num-callers=50', '--xml=yes']
  const { exitCode, signal, timedOut, stderr } = await execa(
    'valgrind',
    [...flags, `--xml-file=${logs}/%p.xml`, program],
    {
      cwd,
      stdin: 'ignore',
      reject: false,
      timeout: 120_000,
    },
  )
  const xml = readdirSync(logs)
    .map((name) => readText(logs, name))
    .join('')
  const crashed = xml.includes('<fatal_signal>')
  const ended = exitCode === 0 || (signal && crashed && !timedOut)
  if (!ended) throw new Error(`The linked program failed:\n${stderr}\n${xml}`)
  const errors = findElements(xml, 'error').filter((error) => !isThreadTable(error))
  const results = [...xml.matchAll(/(run\w*) returned (-?\d+)/g)]
  return {
    values: Object.fromEntries(results.map(([, step, value]) => [step, value])),
    errors: toSortedSet(errors.map((error) => formatErrorLabel(testCase, parseKind(error), parseFrames(error)))),
    crashed,
    trace: readTrace(cwd),
    hasPossibleLeak: errors.some((error) => getElementText(error, 'kind') === 'Leak_PossiblyLost'),
  }
}

async function linkCase(testCase, { directory, object, shared, ldflags }, form) {
  // The values go through Valgrind's log, since a library may close or redirect every descriptor.
  const calls = testCase.steps.map((step) => `  VALGRIND_PRINTF("${step} returned %ld\\n", ${step}());\n`)
  const main = join(directory, 'main.c')
  const program = join(directory, form)
  writeFileSync(
    main,
    `#include <valgrind/valgrind.h>\n${formatPrototypes(testCase)}int main(void) {\n${calls.join('')}}\n`,
  )
  // A program that has plugins exports its symbols to them.
  const library = form === 'sources' ? [object, '-rdynamic', ...ldflags] : [shared]
  const compiler = form === 'sources' ? testCase.library.compiler : 'gcc'
  await execa('gcc', ['-g', '-c', main, '-o', `${main}.o`])
  await execa(compiler, [`${main}.o`, ...library, '-o', program])
  return program
}

function findElements(xml, name) {
  return [...xml.matchAll(new RegExp(`<${name}>(.*?)</${name}>`, 'gs'))].map(([, content]) => content)
}

function getElementText(xml, name) {
  return findElements(xml, name)[0]
}

function parseFrames(error) {
  return findElements(error, 'frame').map((frame) => ({
    file: getElementText(frame, 'file'),
    line: getElementText(frame, 'line'),
  }))
}

function parseKind(error) {
  const kind = getElementText(error, 'kind')
  if (kind !== 'SyscallParam' && kind !== 'ClientCheck') return KINDS[kind] ?? 'other'
  const what = getElementText(error, 'what')
  if (/uninitialised/i.test(what)) return 'uninitialised'
  return what.includes('param read(buf)') ? 'invalid-write' : 'invalid-read'
}

/** glibc points into the middle of each live thread's storage, which Valgrind calls possibly lost. */
function isThreadTable(error) {
  return getElementText(error, 'kind') === 'Leak_PossiblyLost' && /<fn>(_dl_allocate_tls|allocate_dtv\w*)</.test(error)
}
