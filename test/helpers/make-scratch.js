import { mkdtempSync, realpathSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'

/** Creates the run's scratch directory, with an empty build cache. Every project runs this; the first creates it. */
export default function makeScratch() {
  if (process.env.MEMVET_TEST_SCRATCH) return undefined
  const scratch = realpathSync(mkdtempSync(join(tmpdir(), 'mv-tests-')))
  process.env.MEMVET_TEST_SCRATCH = scratch
  process.env.MEMVET_CACHE = join(scratch, 'cache')
  return () => rmSync(scratch, { recursive: true, force: true })
}
