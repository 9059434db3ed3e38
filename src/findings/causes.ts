import { type Bug, groupBugs } from './bugs.ts'
import { type Finding, type Frame, findSourceFrame, getFailureNumber, isLeak } from './finding.ts'
import { getStackKey } from './frames.ts'

/** A bug, with the bugs that are only its consequences. */
export interface Cause<TFinding extends Finding = Finding> extends Bug<TFinding> {
  consequences: Bug<TFinding>[]
}

/** A finding is a consequence of an earlier finding if it requires a key that the earlier one provides. */
interface CausalKeys {
  provides: string[]
  requires: string[]
}

type FindingWithTest = Finding & { test?: object }

/** Allocation wrappers such as `xmalloc` do not indicate a block's purpose. */
const ALLOCATOR_NAME = /alloc|str\w*dup|memdup|^operator new/i
const MIN_LEAKING_CALLER_COUNT = 5

function isAllocator({ file, function: name = '' }: Frame): boolean {
  return !file || ALLOCATOR_NAME.test(name)
}

/** Returns the index of the allocation site, which is the innermost frame outside any allocator, or -1. */
function findAllocationSiteIndex(stack: Frame[]): number {
  return stack.findIndex((frame) => !isAllocator(frame))
}

/** Returns the frames of `stack` through the allocation site and its caller, or `undefined` if it has no site. */
export function getAllocationFrames(stack: Frame[]): Frame[] | undefined {
  const siteIndex = findAllocationSiteIndex(stack)
  return siteIndex < 0 ? undefined : stack.slice(0, siteIndex + 2)
}

/** Returns the allocation site of a leak, and that site's caller. */
function findAllocationSite({ kind, stack, growth }: Finding): { line: Frame; caller?: Frame } | undefined {
  const siteIndex = findAllocationSiteIndex(stack)
  return kind === 'leak' && !growth && siteIndex >= 0
    ? { line: stack[siteIndex] as Frame, caller: stack[siteIndex + 1] }
    : undefined
}

/** Returns the files with a site that leaks for many callers. The bug is then likely in that file's own cleanup. */
function findLeakingFiles(findings: Finding[]): Set<string | undefined> {
  const callers = new Map<string, Set<string>>()
  const files = new Set<string | undefined>()
  for (const finding of findings) {
    const { line, caller } = findAllocationSite(finding) ?? {}
    if (!line || !caller) continue
    const key = `${finding.leakKind} ${getFailureNumber(finding)} ${getStackKey([line])}`
    const siteCallers = (callers.get(key) ?? new Set<string>()).add(getStackKey([caller]))
    callers.set(key, siteCallers)
    if (siteCallers.size >= MIN_LEAKING_CALLER_COUNT) files.add(line.file)
  }
  return files
}

/** Leaks have one cause if they share an allocation site and its caller, or if their sites are in one leaking file. */
function getLeakKeys(finding: Finding, leakingFiles: Set<string | undefined>): CausalKeys {
  const { file } = findAllocationSite(finding)?.line ?? {}
  if (!file) return { provides: [], requires: [] }
  const location = leakingFiles.has(file) ? file : getStackKey(getAllocationFrames(finding.stack) ?? [])
  const keys = [`${finding.leakKind} ${location}`]
  return { provides: keys, requires: keys }
}

/** Only the first few consequences are printed, so one leak of each distinct site precedes the duplicates. */
function sortDistinctSitesFirst<TFinding extends Finding>(cause: Cause<TFinding>): Cause<TFinding> {
  const seen = new Set([getAllocationSiteKey(cause.finding)])
  const [distinct, repeats]: [Bug<TFinding>[], Bug<TFinding>[]] = [[], []]
  for (const bug of cause.consequences) {
    const line = getAllocationSiteKey(bug.finding)
    const list = seen.has(line) ? repeats : distinct
    list.push(bug)
    seen.add(line)
  }
  return { ...cause, consequences: [...distinct, ...repeats] }
}

/** Returns a key that is equal for leaks with the same allocation site, or '' for any other finding. */
export function getAllocationSiteKey(finding: Finding): string {
  const line = findAllocationSite(finding)?.line
  return line ? getStackKey([line]) : ''
}

/** Returns the keys of the block's or value's related stacks, without the one that a sweep adds for its failure. */
function getRelatedStackKeys(finding: Finding): string[] {
  const stacks = getFailureNumber(finding) === undefined ? finding.related : finding.related.slice(0, -1)
  return stacks.some(({ stack }) => stack.length > 0) ? stacks.map(({ stack }) => getStackKey(stack)) : []
}

function getErrorKeys(finding: Finding): CausalKeys {
  const { kind, stack } = finding
  const relatedKeys = getRelatedStackKeys(finding)
  const call = JSON.stringify(finding.call)
  const frame = stack.find(({ file }) => file) ?? (findSourceFrame(finding) ? undefined : stack[0])
  const symmetricKeys = frame ? [`line ${getStackKey([frame])}`] : []
  const keys: CausalKeys = { provides: [], requires: [] }

  if (kind === 'uninitialised' && relatedKeys.length > 0) symmetricKeys.push(`origin ${relatedKeys}`)
  // A freed block has two related stacks, and every use after free is a consequence of that one free.
  else if (relatedKeys.length > 1) symmetricKeys.push(`freed ${relatedKeys}`)
  else if (relatedKeys.length === 1) {
    symmetricKeys.push(`block ${relatedKeys} ${call}`)
    // Later calls may read what one call wrote past the end of a block.
    if (kind === 'invalid-write') keys.provides.push(`written ${relatedKeys}`)
    if (kind === 'invalid-read') keys.requires.push(`written ${relatedKeys}`)
  }
  if (call && (kind === 'invalid-write' || kind === 'invalid-free')) keys.provides.push(`damage ${call}`)
  if (call && kind === 'crash') keys.requires.push(`damage ${call}`)
  return { provides: [...symmetricKeys, ...keys.provides], requires: [...symmetricKeys, ...keys.requires] }
}

function getCausalKeys(finding: FindingWithTest, leakingFiles: Set<string | undefined>): CausalKeys {
  const { provides, requires } = isLeak(finding) ? getLeakKeys(finding, leakingFiles) : getErrorKeys(finding)
  // An error has consequences only in its own test, and each injected failure is a separate execution path.
  const faultPoint = [finding.failedAllocation, finding.failedCall?.number, finding.persistent]
  const keyPrefix = JSON.stringify([finding.severity, faultPoint, !isLeak(finding) && finding.test])
  return { provides: provides.map((key) => keyPrefix + key), requires: requires.map((key) => keyPrefix + key) }
}

/** Groups `findings` into bugs with their consequences. A bug that ever occurred independently is its own cause. */
export function groupCauses<TFinding extends FindingWithTest>(findings: TFinding[]): Cause<TFinding>[] {
  const causes: Cause<TFinding>[] = []
  const causesByKey = new Map<string, Cause<TFinding>>()
  const leakingFiles = findLeakingFiles(findings)
  for (const bug of groupBugs(findings)) {
    const keys = bug.occurrences.map((occurrence) => getCausalKeys(occurrence, leakingFiles))
    const matchedCauses = keys.map(({ requires }) => requires.map((key) => causesByKey.get(key)).find(Boolean))
    const earlierCause = matchedCauses.every((cause) => cause === matchedCauses[0]) ? matchedCauses[0] : undefined
    const cause = earlierCause ?? { ...bug, consequences: [] }
    if (earlierCause) earlierCause.consequences.push(bug)
    else causes.push(cause)
    for (const key of keys.flatMap(({ provides }) => provides)) if (!causesByKey.has(key)) causesByKey.set(key, cause)
  }
  return causes.map(sortDistinctSitesFirst)
}
