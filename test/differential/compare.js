import { mkdtempSync } from 'node:fs'
import { join } from 'node:path'
import { load, MemoryError } from 'memvet'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { createDirectory } from '../helpers/index.js'
import {
  buildCase,
  formatErrorLabel,
  formatPrototypes,
  listMarkedBugs,
  readCases,
  readTrace,
  toSortedSet,
} from './case.js'
import { runLinked, valgrindMinor } from './oracle.js'

/** The return value of a step whose set-up failed. */
const SET_UP_FAILED = '-1'

/** Declares the tests of every case in one directory. */
export function compareCases(topic) {
  // While any library is open, the next load does not wait for Valgrind to start.
  let idle
  beforeAll(async () => {
    idle = await load({ code: 'int idle(void) { return 0; }', checker: 'memcheck' })
  })
  afterAll(() => idle?.$.close())
  for (const testCase of readCases(topic)) describe(testCase.name, () => compareCase(testCase))
}

function compareCase(testCase) {
  const oracles = {}
  let built
  beforeAll(async () => {
    built = await buildCase(testCase, createDirectory())
    oracles.prebuilt = await runLinked(testCase, built, 'prebuilt')
    oracles.sources = testCase.buildsDiffer ? await runLinked(testCase, built, 'sources') : oracles.prebuilt
  })

  test('plain Valgrind reports the marked bugs, and no others', () => {
    for (const { errors, values, crashed } of Object.values(oracles)) {
      expect(errors).toEqual(listMarkedBugs(testCase, valgrindMinor))
      expect(Object.values(values)).not.toContain(SET_UP_FAILED)
      // Only the last step may crash.
      expect(Object.keys(values).length).toBeGreaterThanOrEqual(testCase.steps.length - (crashed ? 1 : 0))
    }
  })

  test.for(['sources', 'prebuilt'])('memvet agrees, given the %s', async (form) => {
    const { values, errors, crashed, trace, hasPossibleLeak } = oracles[form]
    const { thrown, ...seen } = await runInMemvet(testCase, built, form, hasPossibleLeak)
    // A call that throws its findings has no result.
    const returned = Object.entries(values).filter(([step]) => !thrown.includes(step))
    expect(seen).toEqual({ values: Object.fromEntries(returned), errors, crashed, trace })
  })
}

async function runInMemvet(testCase, built, form, hasPossibleLeak) {
  const { path, cflags } = testCase.library
  const cwd = mkdtempSync(join(built.directory, 'cwd-'))
  const options = {
    ...(form === 'sources' ? { sources: path, cflags, ldflags: built.ldflags } : { library: built.shared }),
    code: formatPrototypes(testCase),
    checker: 'memcheck',
    cwd,
    // Plain Valgrind counts a possible leak as an error; memvet does so only if `leakKinds` includes it.
    leakKinds: hasPossibleLeak ? ['definite', 'descriptor', 'possible'] : undefined,
  }
  const findings = []
  const values = {}
  const thrown = []
  async function attempt(action, steps = []) {
    try {
      return await action()
    } catch (error) {
      if (!(error instanceof MemoryError)) throw error
      findings.push(...error.findings)
      thrown.push(...steps)
    }
  }

  const lib = await attempt(() => load(options), testCase.steps)
  try {
    for (const step of lib ? testCase.steps : []) {
      await attempt(() => {
        values[step] = String(lib[step]())
      }, [step])
    }
  } finally {
    await attempt(() => lib?.$.close())
  }

  const errors = findings.filter((finding) => !isMemvetOnlyFinding(finding))
  return {
    values,
    thrown,
    errors: toSortedSet(errors.map((finding) => formatErrorLabel(testCase, finding.kind, listFrames(finding)))),
    crashed: findings.some(({ kind }) => kind === 'crash'),
    trace: readTrace(cwd),
  }
}

/** Findings that memvet adds to plain Valgrind's. A crash is compared separately, with Valgrind's fatal signal. */
function isMemvetOnlyFinding({ kind, severity }) {
  return severity === 'warning' || kind === 'fd-leak' || kind === 'crash'
}

function listFrames({ stack, related }) {
  return [stack, ...related.map((entry) => entry.stack)].flat()
}
