import { join } from 'node:path'
import { computeDigest } from '../build/file-stamps.ts'
import { publishFile, readPublishedFiles } from './coverage-directory.ts'

/** Any process of a run may detect that something cannot be measured, and writes why to the coverage directory. */

const REASON_FILE_SUFFIX = '.gap'

export function recordIncompleteReason(directory: string, reason: string): void {
  publishFile(join(directory, computeDigest(reason) + REASON_FILE_SUFFIX), reason)
}

export function readIncompleteReasons(directory: string): string[] {
  return readPublishedFiles(directory, REASON_FILE_SUFFIX).sort()
}
