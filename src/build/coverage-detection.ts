import { readFileSync } from 'node:fs'
import { isSharedObject } from '../binary/elf.ts'
import { isFile } from './file-stamps.ts'

/** Coverage flags, and detection of instrumented binaries. src/coverage/ collects the counters. */

/** Without atomic updates, concurrent threads would lose counter increments. */
export const COVERAGE_FLAGS: string[] = ['--coverage', '-fprofile-update=atomic']
/** Each source that was built for coverage embeds the path of its `.gcda` file in its object. */
export const GCDA_SUFFIX = '.gcda\0'
const SYSTEM_DIRECTORY = /^(\/usr)?\/(lib|lib64|include)\//

/** These flags make the compiler write a `.gcno` file, even with `-fsyntax-only`. */
export function isCoverageFlag(flag: string): boolean {
  return /^(--?coverage|-ftest-coverage|-fprofile-arcs)$/.test(flag)
}

export function isSystemFile(path: string): boolean {
  return SYSTEM_DIRECTORY.test(path)
}

export function hasGcdaPath(path: string): boolean {
  return !isSystemFile(path) && isFile(path) && readFileSync(path).includes(GCDA_SUFFIX)
}

/** `files` are the linker's output and inputs. */
export function hasCounters(files: string[]): boolean {
  return files.some((path) => hasGcdaPath(path) && isSharedObject(path))
}
