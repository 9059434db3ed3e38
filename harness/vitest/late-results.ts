import { appendFileSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { createRunDirectory } from '../../src/entries/basics.ts'
import type { Finding } from '../../src/entries/findings.ts'

/**
 * Under `isolate: false`, vitest tears a worker's fixtures down after the run has been reported, and ignores their
 * errors. So the workers append what they find then to a file, which the main process reads as it exits.
 */

export const LATE_RESULTS_KEY = 'memvetLateResults'

export interface LateResult {
  findings: Finding[]
  unchecked: string[]
}

/** Returns the path for the workers. `onResults` is called at exit, if there are any. */
export function collectLateResults(onResults: (results: LateResult[]) => void): string {
  const directory = createRunDirectory()
  const path = join(directory, 'late-results.jsonl')
  writeFileSync(path, '')
  process.once('exit', () => {
    const lines = readFileSync(path, 'utf8').split('\n').filter(Boolean)
    rmSync(directory, { recursive: true })
    if (lines.length > 0) onResults(lines.map((line) => JSON.parse(line) as LateResult))
  })
  return path
}

export function appendLateResult(path: string, result: LateResult): void {
  if (result.findings.length + result.unchecked.length > 0) appendFileSync(path, `${JSON.stringify(result)}\n`)
}
