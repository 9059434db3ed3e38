import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { getCacheRoot } from '../../build/cache-root.ts'
import { computeDigest } from '../../build/file-stamps.ts'
import type { RegisteredTest } from './registered-test.ts'

/** Test durations from earlier runs. A long test that starts last would leave the other cores idle. */

type DurationsByName = Map<string, number>

function getDurationsPath(origin: string): string {
  return join(getCacheRoot(), `durations-${computeDigest(origin)}.json`)
}

/** Durations affect only the scheduling order, so a missing or corrupt file is treated as empty. */
function tryReadDurations(path: string, parse: (text: string) => [string, number][]): DurationsByName {
  try {
    return new Map(parse(readFileSync(path, 'utf8')))
  } catch {
    return new Map()
  }
}

/** Each line has a name, a number of runs, and their mean time. */
function parseCTestCosts(text: string): [string, number][] {
  return [...text.matchAll(/^(.+) \d+ (\S+)$/gm)].map(([, name = '', seconds]) => [name, Number(seconds)])
}

function readDurations(origin: string): DurationsByName {
  const recorded = tryReadDurations(getDurationsPath(origin), JSON.parse)
  return recorded.size > 0
    ? recorded
    : tryReadDurations(join(origin, 'Testing/Temporary/CTestCostData.txt'), parseCTestCosts)
}

function listOrigins(tests: Iterable<RegisteredTest>): string[] {
  return [...new Set([...tests].map(({ origin }) => origin))]
}

/** Tests with no recorded duration come first, in their original order. */
export function sortLongestFirst(tests: RegisteredTest[]): RegisteredTest[] {
  const durationsByOrigin = new Map(listOrigins(tests).map((origin) => [origin, readDurations(origin)]))
  const getDuration = ({ origin, name }: RegisteredTest): number =>
    durationsByOrigin.get(origin)?.get(name) ?? Number.MAX_VALUE
  return tests.toSorted((a, b) => getDuration(b) - getDuration(a))
}

export function saveDurations(durationsByTest: Map<RegisteredTest, number>): void {
  for (const origin of listOrigins(durationsByTest.keys())) {
    const durations = tryReadDurations(getDurationsPath(origin), JSON.parse)
    for (const [test, duration] of durationsByTest)
      if (test.origin === origin) durations.set(test.name, Math.round(duration))
    try {
      writeFileSync(getDurationsPath(origin), JSON.stringify([...durations]))
    } catch {
      // A failed write, as on a full disk, must not discard the test results.
    }
  }
}
