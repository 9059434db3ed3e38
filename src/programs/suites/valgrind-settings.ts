import { resolve } from 'node:path'
import { readSuppressions } from '../../findings/suppressions.ts'
import type { LeakKind } from '../../options.ts'
import type { LogFilter } from '../../report/report-builder.ts'

/** What memvet takes from the flags with which a project runs Valgrind itself. */

export interface ValgrindSettings {
  /** The flags to pass on to Valgrind. */
  valgrindArgs: string[]
  suppressionFiles: string[]
  /** The kinds of leak that the project counts as errors. */
  leakKinds: LeakKind[]
  /** The flags that could hide findings, or that memvet does not know. */
  rejectedFlags: string[]
}

function createFlagPattern(names: string): RegExp {
  return new RegExp(`^--(${names.trim().split(/\s+/).join('|')})(=|$)`)
}

/** Flags that let a program run, give more detail, or disable one check that is known to fail correct code. */
const FORWARDED_FLAG = createFlagPattern(`
  alignment allow-mismatched-debuginfo avg-transtab-entry-size expensive-definedness-checks extra-debuginfo-path
  fair-sched free-fill freelist-big-blocks freelist-vol ignore-range-below-sp kernel-variant leak-check-heuristics
  main-stacksize malloc-fill max-guard-pages max-stackframe max-threads num-transtab-sectors partial-loads-ok
  px-default px-file-backed read-var-info realloc-zero-bytes-frees redzone-size run-(libc|cxx)-freeres
  scheduling-quantum
  show-mismatched-frees show-realloc-size-zero sim-hints smc-check valgrind-stacksize vex-guest-max-insns
  vex-iropt-register-updates workaround-gcc296-bugs`)

/** Flags that affect only Valgrind's output and exit status, which memvet's report replaces, or match its defaults. */
const SUPERSEDED_FLAG = createFlagPattern(`
  child-silent-after-fork command-line-only demangle error-exitcode error-limit error-markers errors-for-leak-kinds
  exit-on-first-error fullpath-after gen-suppressions keep-debuginfo leak-check=(full|yes) leak-resolution log-.+
  num-callers quiet read-inline-info show-below-main show-error-list show-leak-kinds
  show-possibly-lost show-reachable sigill-diagnostics suppressions time-stamp tool trace-children track-fds
  track-origins undef-value-errors=yes verbose vgdb.* xml.* xtree-.+`)

/** Below these values, which memvet runs with, Memcheck would miss overruns and uses after free. */
const MIN_VALUES: Record<string, number> = {
  '--freelist-big-blocks': 1_000_000,
  '--freelist-vol': 20_000_000,
  '--redzone-size': 64,
}

/** `--memcheck:leak-check=full` is another form of `--leak-check=full`. */
function removeToolPrefix(flag: string): string {
  return flag.replace(/^--memcheck:/, '--')
}

function getValues(flags: string[], name: string): string[] {
  return flags.filter((flag) => flag.startsWith(`${name}=`)).map((flag) => flag.slice(name.length + 1))
}

function isForwarded(flag: string): boolean {
  const [name = '', value] = flag.split('=')
  return FORWARDED_FLAG.test(flag) && !(Number(value) < (MIN_VALUES[name] ?? -Infinity))
}

export function selectsMemcheck(flags: string[]): boolean {
  return (getValues(flags, '--tool').at(-1) ?? 'memcheck') === 'memcheck'
}

/** Finds "valgrind <flags>" among the arguments of `command`. */
export function findValgrindCommand(command: string[]): { index: number; flags: string[] } | undefined {
  const index = command.findIndex((argument) => /^([^=]*\/)?valgrind(\.bin)?$/.test(argument))
  if (index < 0) return undefined
  const end = command.findIndex((argument, argumentIndex) => argumentIndex > index && !argument.startsWith('-'))
  return { index, flags: command.slice(index + 1, end < 0 ? undefined : end) }
}

/** `cwd` is the base of relative paths. */
export function parseValgrindFlags(projectFlags: string[], cwd: string): ValgrindSettings {
  const flags = projectFlags.map(removeToolPrefix).filter((flag) => /^--[^:=]+(=|$)/.test(flag))
  const errorKinds = getValues(flags, '--errors-for-leak-kinds').at(-1)?.split(',') ?? []
  const checksLeaks = ['full', 'yes'].includes(getValues(flags, '--leak-check').at(-1) ?? '')
  return {
    valgrindArgs: flags.filter(isForwarded),
    suppressionFiles: [...new Set(getValues(flags, '--suppressions').map((path) => resolve(cwd, path)))],
    leakKinds: (['possible', 'reachable'] as const).filter(
      (kind) => checksLeaks && (errorKinds.includes(kind) || errorKinds.includes('all')),
    ),
    rejectedFlags: flags.filter((flag) => !isForwarded(flag) && !SUPERSEDED_FLAG.test(flag)),
  }
}

export function describeRejectedFlags({ rejectedFlags }: ValgrindSettings): string[] {
  return rejectedFlags.map(
    (flag) =>
      `The project's Valgrind flag ${flag} was not applied, since it could hide findings. To accept a finding, suppress it.`,
  )
}

/** Returns a function that adds a project's settings to `filter`, and reads each suppression file once. */
export function createFilterExtender(filter: LogFilter): (settings: ValgrindSettings) => LogFilter {
  const entriesByFile = Map.groupBy(filter.suppressions, ({ file }) => file)
  const userFiles = new Set(entriesByFile.keys())
  // Only the default has 'descriptor' without that field. The user's own choice of kinds wins.
  const hasDefaultLeakKinds = filter.leakKinds.includes('descriptor') && !filter.checksDescriptorsOutsideCases
  return ({ suppressionFiles, leakKinds }) => {
    const addedFiles = suppressionFiles.filter((file) => !userFiles.has(file))
    const added = addedFiles.flatMap((file) => entriesByFile.getOrInsertComputed(file, readSuppressions))
    return {
      ...filter,
      suppressions: [...filter.suppressions, ...added],
      leakKinds: hasDefaultLeakKinds ? [...new Set([...filter.leakKinds, ...leakKinds])] : filter.leakKinds,
    }
  }
}
