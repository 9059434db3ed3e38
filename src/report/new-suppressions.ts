import { MemvetError } from '../errors.ts'
import { getFailureNumber, isError } from '../findings/finding.ts'
import { parseSuppressions, restrictToInjection, type Suppression } from '../findings/suppressions.ts'
import type { Report, ReportedFinding } from './report.ts'

function getSuppressionKey({ rules, detail, leakKinds, frames }: Suppression): string {
  return JSON.stringify([rules, detail, leakKinds, frames])
}

/** A leak that Valgrind only counted has no location for an entry to match. */
function canBeSuppressed(finding: ReportedFinding): boolean {
  return isError(finding) && !(finding.kind === 'leak' && finding.stack.length === 0 && !finding.call && !finding.test)
}

/** Returns the entries to add to `existing` to suppress `report`. `total` counts the distinct entries of both. */
export function generateSuppressions(report: Report, existing: Suppression[]): { entries: string[]; total: number } {
  const isThreadChecker = /\b(helgrind|drd)\b/.test(report.checker)
  const knownKeys = new Set(existing.map(getSuppressionKey))
  const entries: string[] = []
  for (const finding of report.findings.filter(canBeSuppressed)) {
    const { suppression: stored = '', message } = finding
    // A stored report may have an unrestricted entry for a finding of a sweep.
    const suppression = stored && getFailureNumber(finding) !== undefined ? restrictToInjection(stored) : stored
    const [entry] = parseSuppressions(suppression, "a finding's suppression")
    if (!entry) continue
    const unrestricted = { ...entry, rules: entry.rules.map((rule) => rule.replace('Injected:', ':')) }
    if (knownKeys.has(getSuppressionKey(entry)) || knownKeys.has(getSuppressionKey(unrestricted))) continue
    if (isThreadChecker && entry.rules.includes('Memvet:Other')) {
      throw new MemvetError(
        'UNSUPPORTED',
        `The report does not say what Helgrind or DRD calls "${message}", so they would ignore an entry for it. Give "memvet suppress" the tool's own XML.`,
      )
    }
    knownKeys.add(getSuppressionKey(entry))
    entries.push(suppression)
  }
  return { entries, total: knownKeys.size }
}
