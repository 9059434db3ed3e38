/**
 * One compilation unit. The compiler described its code in a .gcno file, and the compiler's runtime would write its
 * counters to a .gcda file. gcov reads the two files together.
 */
export interface GcovUnit {
  /** The path to which the runtime would write the counters. */
  gcdaPath: string
  /** The format version of the .gcno and .gcda files. */
  version: number
  /** Identifies the compilation that both files belong to. */
  stamp: number
  /** Present since gcc 12. */
  checksum: number
  /** `null` denotes a function for which the linker kept another unit's copy. */
  functions: (GcovFunction | null)[]
}

export interface GcovFunction {
  /** The function's `ident`, `lineno_checksum` and `cfg_checksum`. */
  identity: number[]
  /** The address of the function's array of 64-bit counters. */
  address: number
  counterCount: number
}

/** The values of a unit's counters, keyed by each function's `ident`. */
export type CounterValues = Map<number, number[]>

/** The kinds of patch to an object's memory. worker/coverage.c identifies each kind by its index. */
export const PATCH_KINDS = ['version', 'constructor', '_Fork', 'clone', 'syscall'] as const

export interface CoveragePatch {
  kind: (typeof PATCH_KINDS)[number]
  address: number
}

/** The instrumentation that one compiler emitted into an object. */
export interface Instrumentation {
  units: GcovUnit[]
  /** The patches that prevent the units from registering with the compiler's runtime. */
  patches: CoveragePatch[]
  /** Whether the runtime would write counters other than the arc counters that `units` describe. */
  hasNonArcCounters: boolean
}

export function addCounterValues(total: CounterValues, addend: CounterValues): void {
  for (const [id, values] of addend) {
    const existing = total.get(id) ?? []
    const longer = existing.length > values.length ? existing : values
    total.set(
      id,
      longer.map((_, index) => (existing[index] ?? 0) + (values[index] ?? 0)),
    )
  }
}
