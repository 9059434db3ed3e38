import type { LoadOptions } from '../../../src/entries/basics.ts'

/** One way to build the library, derived from one source of information, such as a Makefile. */
export interface BuildStrategy {
  /** Completes "The library is built …". */
  origin: string
  /** The names of the project and its library. */
  names: string[]
  /** The headers that the build installs, if the build system reports them. */
  installedHeaders?: string[]
  /** Messages about what the strategy excludes, and why. */
  remarks?: string[]
  /** Why the strategy cannot work yet, if that is known without a probe run. */
  failure?: string
  /** Returns the load options to try, best first. */
  getOptionCandidates(header: string): LoadOptions[]
}

/** Reports to the user that `operation` failed with `error`. */
export type FailureReporter = (operation: string, error: unknown) => void

/** Normalises `libyaml`, `yaml-static` and `YAML` to `yaml`. */
export function normalizeLibraryName(name: string): string {
  return name
    .toLowerCase()
    .replace(/^lib(?=..)|[-_]?(static|shared)$|[-_](master|main|v?\d[\d.]*)$/g, '')
    .replace(/[^a-z\d]/g, '')
}
