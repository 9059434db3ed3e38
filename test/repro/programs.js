import { basename, join } from 'node:path'
import { execa } from 'execa'
import { check } from 'memvet'
import { expect } from 'vitest'
import { getCurrentScope } from '../../src/entries/checks.ts'
import { getCurrentRecording, getFindingRecording, makeReproducer, saveReproducer } from '../../src/entries/repro.ts'
import { createDirectory } from '../helpers/index.js'

/** Writes the program for a finding, or for a recording that has none. */
export async function createReproducer({ finding, recording = getFindingRecording(finding), shrinks = 'other-tests' }) {
  const reproducer = await makeReproducer(recording, finding, { path: join(createDirectory(), 'repro.c'), shrinks })
  saveReproducer(reproducer)
  return reproducer
}

/** Writes the program for calls that must have no finding. */
export async function createCleanReproducer(body) {
  let scope
  expect(
    check(() => {
      scope = getCurrentScope()
      body()
    }),
  ).toEqual([])
  const [session] = scope.participants
  const reproducer = await createReproducer({ recording: getCurrentRecording(session) })
  expect(reproducer.verdict, reproducer.text).toBe('Confirmed: it is clean under Valgrind.')
  return reproducer
}

/** Builds a program with strict warnings and no dependency on memvet, and returns its path. */
export async function buildProgram(path, args, compiler = 'gcc') {
  const program = `${path}.${compiler}`
  await execa(compiler, ['-g', '-gdwarf-4', '-Wall', '-Werror', path, ...args, '-o', program])
  return program
}

const KINDS = [
  ['invalid-read', /^Invalid read/],
  ['invalid-write', /^Invalid write/],
  ['invalid-free', /^Invalid free/],
  ['mismatched-free', /^Mismatched free/],
  ['uninitialised', /uninitialised (value|byte)/],
  ['overlap', /^Source and destination overlap/],
  ['leak', /are definitely lost/],
  ['fd-leak', /^Open file descriptor(?![\s\S]*inherited)/],
  ['crash', /^Process terminating/],
]

/** Returns plain Valgrind's errors, parsed without memvet's code. `at` has each frame of a report's first stack. */
export async function runValgrind(program, flags = []) {
  const { stderr, exitCode } = await execa('valgrind', ['--leak-check=full', ...flags, program], {
    reject: false,
  })
  const reports = stderr.replace(/^==\d+== ?/gm, '').split(/\n\n/)
  const errors = reports.flatMap((whole) => {
    const report = whole.trim().replace(/^(FILE DESCRIPTORS|Stack overflow).*\n/gm, '')
    const [kind] = KINDS.find(([, heading]) => heading.test(report)) ?? []
    const [stack = ''] = /^ +at 0x.*(\n +by 0x.*)*/m.exec(report) ?? []
    return kind
      ? { kind, at: [...stack.matchAll(/: (\S+).*? \((?:in )?(\S+)\)$/gm)].flatMap((frame) => frame.slice(1)) }
      : []
  })
  return { errors, exitCode, stderr }
}

/** Builds and runs the program under AddressSanitizer. */
export async function runWithAsan(path, args, compiler = 'gcc') {
  return execa(await buildProgram(path, ['-fsanitize=address', ...args], compiler), { reject: false })
}

export function formatLocation({ file, line }) {
  return `${basename(file)}:${line}`
}

/** Returns the program's statements, without its header comment. */
export function stripHeaderComment({ text }) {
  return text.slice(text.indexOf('*/') + 2)
}
