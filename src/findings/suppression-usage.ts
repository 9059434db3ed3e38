import { isObject } from '../options.ts'
import type { Suppression } from './suppressions.ts'

/** How many findings one entry of a suppression file has suppressed. */
export interface SuppressionUsage {
  name: string
  file: string
  /** The line of the entry's opening brace. */
  line: number
  matchCount: number
}

/** Process-wide, since each library and each test reads the same suppression files separately. */
let usages: SuppressionUsage[] = []
const usagesByKey = new Map<string, SuppressionUsage>()

function getKey({ file, line, name }: Omit<SuppressionUsage, 'matchCount'>): string {
  return `${file}\0${line}\0${name}`
}

/** A `matchCount` of 0 registers the entry without counting a match. */
export function recordSuppressionUsage({ name, file, line }: Suppression, matchCount: number): void {
  const key = getKey({ name, file, line })
  const usage = usagesByKey.getOrInsertComputed(key, () => {
    const added = { name, file, line, matchCount: 0 }
    usages.push(added)
    return added
  })
  usage.matchCount += matchCount
}

export function getSuppressionUsage(): SuppressionUsage[] {
  return usages
}

/** Returns a new list, which is kept up to date until the next reset. */
export function resetSuppressionUsage(): SuppressionUsage[] {
  usagesByKey.clear()
  usages = []
  return usages
}

export function mergeSuppressionUsage(parts: readonly SuppressionUsage[]): SuppressionUsage[] {
  return [...Map.groupBy(parts, getKey).values()].map((group) => ({
    ...(group[0] as SuppressionUsage),
    matchCount: group.reduce((sum, { matchCount }) => sum + matchCount, 0),
  }))
}

export function isSuppressionUsage(value: unknown): value is SuppressionUsage {
  if (!isObject(value)) return false
  return typeof value.name === 'string' && typeof value.file === 'string' && Number.isInteger(value.matchCount)
}
