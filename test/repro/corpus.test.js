import { readdirSync } from 'node:fs'
import { basename, join } from 'node:path'
import { check } from 'memvet'
import { describe, expect, test } from 'vitest'
import { startRecording } from '../../src/entries/repro.ts'
import { createDirectory, fixtures, openLibrary, readText, runCompiler } from '../helpers/index.js'
import {
  buildProgram,
  createCleanReproducer,
  createReproducer,
  formatLocation,
  runValgrind,
  runWithAsan,
} from './programs.js'

const sources = readdirSync(join(fixtures, 'corpus')).map((name) => join(fixtures, 'corpus', name))

/** A marker has a kind, optionally followed by the only checker that detects the bug, or by the bug's name. */
function parseMarkedBugs(file) {
  const text = readText(file)
  return [...text.matchAll(/ \/\/ ([\w-]+) ?(\w*)$/gm)].flatMap(({ 1: kind, 2: extra, index }) => {
    const before = text.slice(0, index)
    const name = extra && extra !== 'memcheck' ? extra : before.match(/(?<=^void bad_)\w+/gm).at(-1)
    return extra === 'asan' ? [] : { name, kind, file, line: before.split('\n').length }
  })
}

const markedBugs = sources.flatMap(parseMarkedBugs)
/** memvet adds this check to Valgrind's, which misses it wherever glibc's memcpy is its memmove. */
const UNDETECTED_BY_VALGRIND = 'memcpy_overlap'

startRecording()

describe('the corpus', async () => {
  const code = markedBugs.map(({ name }) => `void bad_${name}(void), good_${name}(void);`).join('\n')
  const lib = await openLibrary({ code, sources })
  const directory = createDirectory()
  runCompiler(directory, ['-g', '-w', '-fno-builtin-memcpy', '-c', ...sources])
  const library = [...sources.map((file) => join(directory, basename(file).replace(/\.\w+$/, '.o'))), '-lstdc++']

  test('the calls of all the fixed versions produce a clean program', async () => {
    const { path, calls } = await createCleanReproducer(() => {
      for (const { name } of markedBugs) lib[`good_${name}`]()
    })
    expect(calls).toBe(markedBugs.length)
    expect(calls).toBeGreaterThanOrEqual(40)
    expect(await runValgrind(await buildProgram(path, library), ['--track-fds=yes'])).toMatchObject({
      errors: [],
      exitCode: 0,
    })
  })

  test('an overlapping memcpy shows under AddressSanitizer, and the file says so if Valgrind misses it', async () => {
    const [finding] = check(() => lib[`bad_${UNDETECTED_BY_VALGRIND}`]())
    const { path, text } = await createReproducer({ finding })
    expect(text).toMatch(/Confirmed: Valgrind shows|Not confirmed: .*\n.*-fsanitize=address shows it/)
    expect((await runWithAsan(path, library)).stderr).toContain('memcpy-param-overlap')
  })

  test.concurrent.for(markedBugs.filter(({ name }) => name !== UNDETECTED_BY_VALGRIND))(
    '$name reproduces $kind at its line',
    async (mistake, { expect }) => {
      const { name, kind } = mistake
      const finding = check(() => lib[`bad_${name}`]()).find((candidate) => candidate.kind === kind)
      const { path, calls, verdict } = await createReproducer({ finding })
      expect(verdict).toBe('Confirmed: Valgrind shows the finding.')
      expect(calls).toBe(1)
      const flags = [
        '--redzone-size=64',
        '--aspace-minaddr=0x200000000',
        ...(kind === 'fd-leak' ? ['--track-fds=yes'] : []),
      ]
      const { errors, exitCode, stderr } = await runValgrind(await buildProgram(path, library), flags)
      if (kind === 'exit') expect(exitCode).toBe(3)
      else expect(errors, stderr).toContainEqual({ kind, at: expect.arrayContaining([formatLocation(mistake)]) })
    },
  )
})
