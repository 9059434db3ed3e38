import { type Finding, findSourceFrame } from './finding.ts'
import { getStackKey } from './frames.ts'

/** The findings of one bug, from different tests or calls. */
export interface Bug<TFinding extends Finding = Finding> {
  finding: TFinding
  occurrences: TFinding[]
}

function getLocationKey(finding: Finding): string {
  const frame = findSourceFrame(finding)
  // Leaks through one allocation wrapper may be different bugs, but all invalid accesses on one line are one bug.
  if (frame && finding.kind !== 'leak') return getStackKey([frame])
  return finding.stack.length > 0 ? getStackKey(finding.stack) : finding.message
}

/** Returns a key that is equal for findings of the same bug. */
export function getBugKey(finding: Finding): string {
  return [finding.kind, finding.leakKind, finding.severity, getLocationKey(finding)].join()
}

/** Returns a key for the bug and its call path. One suppression covers two findings only if their keys are equal. */
export function getCallPathKey(finding: Finding): string {
  return [getBugKey(finding), finding.call?.name, getStackKey(finding.stack)].join()
}

export function groupBugs<TFinding extends Finding>(findings: TFinding[]): Bug<TFinding>[] {
  const bugs = new Map<string, Bug<TFinding>>()
  for (const finding of findings) {
    const key = getBugKey(finding)
    const bug = bugs.get(key) ?? { finding, occurrences: [] }
    if (bug.finding.repeat && !finding.repeat) bug.finding = finding
    bug.occurrences.push(finding)
    bugs.set(key, bug)
  }
  return [...bugs.values()]
}
