import * as fs from 'node:fs'
import { dirname, join, resolve } from 'node:path'
import { getErrorMessage } from '../errors.ts'
import { libc } from '../system/system-calls.ts'
import { warnOnce } from '../warnings.ts'
import { decodeGcda, encodeGcda } from './gcda.ts'
import { addCounterValues, type CounterValues, type GcovUnit } from './gcov-unit.ts'

/** If coverage was not requested, a library's counts go to the .gcda files that its own runtime would have written. */

const lockf = libc.func('lockf', 'int', ['int', 'int', 'long'])
const F_LOCK = 1

function resolveGcdaPath({ gcdaPath }: GcovUnit, env: NodeJS.ProcessEnv): string {
  const stripCount = Number.parseInt(env.GCOV_PREFIX_STRIP ?? '', 10) || 0
  if (!env.GCOV_PREFIX && stripCount <= 0) return gcdaPath
  const components = gcdaPath.split('/').slice(1)
  return join(env.GCOV_PREFIX ?? '', ...components.slice(Math.min(stripCount, components.length - 1)))
}

/** Adds `counts` to the unit's .gcda file, under the same file lock that the compilers' runtimes take. */
export function mergeIntoGcda(unit: GcovUnit, counts: CounterValues, env: NodeJS.ProcessEnv, cwd: string): void {
  const path = resolve(cwd, resolveGcdaPath(unit, env))
  let descriptor: number | undefined
  try {
    fs.mkdirSync(dirname(path), { recursive: true })
    descriptor = fs.openSync(path, fs.constants.O_RDWR | fs.constants.O_CREAT)
    lockf(descriptor, F_LOCK, 0)
    const existing = decodeGcda(fs.readFileSync(descriptor), unit) ?? { runs: 0, counts: new Map() }
    addCounterValues(existing.counts, counts)
    const bytes = encodeGcda(unit, { runs: existing.runs + 1, counts: existing.counts })
    fs.writeSync(descriptor, bytes, 0, bytes.length, 0)
    fs.ftruncateSync(descriptor, bytes.length)
  } catch (error) {
    warnOnce(`The coverage counts were not written to ${path}: ${getErrorMessage(error)}`)
  } finally {
    if (descriptor !== undefined) fs.closeSync(descriptor)
  }
}
