import { resolve } from 'node:path'
import { buildErrorFiles, isSystemHeader, type Settings } from '../../src/entries/basics.ts'
import { type BuiltLibrary, isInBuildTree, type PathLookups } from '../../src/entries/builds.ts'
import type { Finding, SuppressionUsage } from '../../src/entries/findings.ts'
import type { ReportedTest } from '../../src/entries/reports.ts'
import type { LoadedBuild } from './loaded-build.ts'

/** The data that a worker sends to the reporter in `task.meta.memvet`. It survives `--shard` and `--merge-reports`. */
export interface TaskRecord {
  findings: Finding[]
  /** Whether part of the task could not be checked. */
  incomplete?: boolean
  /** Set for a case of the project's own C tests. The incomplete reasons and notes apply to its whole test. */
  cTest?: ReportedTest & { incompleteReasons: string[]; notes: string[]; wasChecked?: boolean }
  /** This field and the following ones are set on file tasks only. */
  calls?: number
  checkers?: string[]
  suppressions?: SuppressionUsage[]
  /** The C files to watch. */
  inputs?: string[]
  /** Read and then deleted by `RunHistory`. */
  builds?: LoadedBuild[]
  /** In watch mode, the paths at which a new file would change a build. */
  lookups?: PathLookups
  buildFailed?: boolean
  /** One message for the user per reproducer. */
  reproducers?: string[]
}

export function getTaskRecord(task: { meta: object }): TaskRecord | undefined {
  return (task.meta as { memvet?: TaskRecord }).memvet
}

export function ensureTaskRecord(task: { meta: object }): TaskRecord {
  const meta = task.meta as { memvet?: TaskRecord }
  meta.memvet ??= { findings: [] }
  return meta.memvet
}

/** Returns the user's files whose modification should rerun a test. After a failed build the list is approximate. */
export function getWatchedInputs(settings: Settings, result: PromiseSettledResult<BuiltLibrary>): string[] {
  const files =
    result.status === 'fulfilled'
      ? result.value.files
      : [...settings.headers, ...settings.sources, ...settings.libraries, ...(buildErrorFiles.get(result.reason) ?? [])]
  const paths = [...files, ...settings.suppressions]
    .filter((file) => !isSystemHeader(file))
    .map((file) => resolve(settings.base, file))
  const nonSystemPaths = paths.filter((path) => !/^\/(usr\/(include|lib\w*)|lib\w*)\//.test(path))
  return settings.project ? nonSystemPaths.filter((path) => !isInBuildTree(path)) : nonSystemPaths
}
