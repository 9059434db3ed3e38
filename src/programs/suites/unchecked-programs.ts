import { shortenPath } from '../../findings/format-findings.ts'
import { readInterposerRecords, readUnobservedProgram } from '../interposer-directory.ts'
import type { ProcessImage } from '../run-directory.ts'
import {
  FOREIGN_ARCHITECTURE_REASON,
  findUnsupportedProgramReason,
  isCompat32Program,
} from '../unsupported-programs.ts'

/** Lists the project's code that ran outside memvet's Valgrind, from the exec interposer's records. */

export interface UncheckedCode {
  cause: keyof typeof UNCHECKED_REASONS
  path: string
  /** The id of the interposer's records for `path`. */
  id?: string
}

const UNCHECKED_REASONS = {
  missed:
    'did not start under Valgrind. Check that it is dynamically linked, that it finds its libraries, and that none of them was built with -fsanitize.',
  nested:
    "ran under a Valgrind that the test started itself, which memvet cannot hear. Turn that off, with the project's own option or variable for it (such as USE_VALGRIND=0).",
  loaded:
    'was loaded by a program that is not the project\'s own, such as an interpreter, and ran unchecked. Check that test with "memvet run -- <its command>".',
  unobserved:
    "was started by a process that cannot access memvet's temporary directory, so neither it nor its children were checked. Run it without changing the user, the root directory or the mounts.",
}

/** `checkedPrograms` are those that reached the launcher. */
export function listUncheckedCode(directory: string, checkedPrograms: ReadonlySet<string>): UncheckedCode[] {
  const [nested, diverted] = [readInterposerRecords(directory, 'nested'), readInterposerRecords(directory, 'diverted')]
  const started = new Map([...readInterposerRecords(directory, 'started'), ...diverted])
  const isMissed = ([id, path]: [string, string]): boolean =>
    diverted.has(id) ? !checkedPrograms.has(path) : !nested.has(id)
  const toEntries = (cause: UncheckedCode['cause'], records: Iterable<[string, string]>): UncheckedCode[] =>
    Array.from(records, ([id, path]) => ({ cause, path, id }))
  const unobserved = readUnobservedProgram(directory)
  return [
    ...toEntries('missed', started.entries().filter(isMissed)),
    ...toEntries('nested', nested),
    ...toEntries('loaded', readInterposerRecords(directory, 'loaded')),
    ...(unobserved ? [{ cause: 'unobserved', path: unobserved } as const] : []),
  ]
}

export function describeUncheckedCode({ cause, path }: UncheckedCode): string {
  const unsupportedReason =
    cause === 'missed' &&
    (findUnsupportedProgramReason(path) ?? (isCompat32Program(path) && FOREIGN_ARCHITECTURE_REASON))
  return `${shortenPath(path)} ${unsupportedReason || UNCHECKED_REASONS[cause]}`
}

/** Returns one incomplete reason per program. `directPrograms` has the one that memvet started, if the project's. */
export function describeUncheckedPrograms(
  runDirectory: string,
  images: ProcessImage[],
  directPrograms: string[],
): string[] {
  const checkedPrograms = new Set(images.map(({ program }) => program))
  const unchecked = listUncheckedCode(runDirectory, checkedPrograms)
  // The exec interposer records nothing if it could not be loaded.
  for (const path of directPrograms)
    if (!checkedPrograms.has(path) && !unchecked.some((code) => code.path === path))
      unchecked.push({ cause: 'missed', path })
  return [...new Set(unchecked.map(describeUncheckedCode))]
}
