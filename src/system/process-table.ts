import { readdirSync, readFileSync, readlinkSync } from 'node:fs'
import { availableParallelism } from 'node:os'
import { getErrorMessage, MemvetError } from '../errors.ts'

/** Process information from /proc. Any process may exit during a read. */

/** The kernel sets this flag when a thread starts to exit, which is before a join returns. */
const PF_EXITING = 4
/** The prefix that worker/overlay-tree.c adds to a file's path to name its copy. */
const OVERLAY_PREFIX = /^.*\/memvet-\w{6}\/overlay-\d+\/\d+(?=\/)/

function tryRead<T>(read: () => T): T | undefined {
  try {
    return read()
  } catch {
    return undefined
  }
}

function readStat(directory: string): { state: string; parent: number; group: number; flags: number } | undefined {
  const text = tryRead(() => readFileSync(`${directory}/stat`, 'latin1'))
  // The `comm` field before these fields may contain spaces and parentheses.
  const [state, parent, group, , , , flags] = text?.slice(text.lastIndexOf(')') + 2).split(' ') ?? []
  return state ? { state, parent: Number(parent), group: Number(group), flags: Number(flags) } : undefined
}

function listThreadDirectories(pid: number): string[] {
  return (tryRead(() => readdirSync(`/proc/${pid}/task`)) ?? []).map((thread) => `/proc/${pid}/task/${thread}`)
}

export function isAlive(pid: number): boolean {
  return !'ZX'.includes(readStat(`/proc/${pid}`)?.state ?? 'X')
}

/** Whether any thread of `pid` is running or in uninterruptible sleep, rather than idle. */
export function isBusy(pid: number): boolean {
  return listThreadDirectories(pid).some((directory) => 'RD'.includes(readStat(directory)?.state ?? 'X'))
}

/** Negative if there are more runnable threads than available cores, or if the count is unknown. */
export function countFreeCores(): number {
  const running = Number(/ (\d+)\//.exec(tryRead(() => readFileSync('/proc/loadavg', 'latin1')) ?? '')?.[1])
  // Node and a host need one core each, and a sandbox may report 0 running threads.
  return running > 0 ? availableParallelism() - Math.max(running, 2) : -1
}

export function countThreads(pid: number): number {
  return listThreadDirectories(pid).filter(
    (directory) => ((readStat(directory)?.flags ?? PF_EXITING) & PF_EXITING) === 0,
  ).length
}

export function listChildren(pid: number): number[] {
  const lists = listThreadDirectories(pid).map(
    (directory) => tryRead(() => readFileSync(`${directory}/children`, 'latin1')) ?? '',
  )
  return lists.join(' ').split(' ').filter(Boolean).map(Number)
}

export function listDescendants(pid: number): number[] {
  const children = listChildren(pid)
  return [...children, ...children.flatMap(listDescendants)]
}

export function getParentPid(pid: number): number {
  return readStat(`/proc/${pid}`)?.parent ?? Number.NaN
}

export function getProcessGroup(pid: number): number {
  return readStat(`/proc/${pid}`)?.group ?? Number.NaN
}

/** Returns undefined once the process has begun to exit. */
export function getExecutablePath(pid: number): string | undefined {
  return tryRead(() => readlinkSync(`/proc/${pid}/exe`))
}

function listDescriptors(pid: number): number[] {
  try {
    return readdirSync(`/proc/${pid}/fd`).map(Number)
  } catch (error) {
    const hint = `If the library makes its process undumpable, leave 'descriptor' out of "leakKinds".`
    throw new MemvetError(
      'CHECKER_FAILED',
      `The library's descriptors cannot be listed: ${getErrorMessage(error)}. ${hint}`,
    )
  }
}

/** Returns the link target of each open descriptor of `pid`, except those for which `isKnown` is true. */
export function readDescriptorTargets(pid: number, isKnown: (descriptor: number) => boolean): Map<number, string> {
  const open = new Map<number, string>()
  for (const descriptor of listDescriptors(pid)) {
    const target = isKnown(descriptor) ? undefined : tryRead(() => readlinkSync(`/proc/${pid}/fd/${descriptor}`))
    if (target !== undefined) open.set(descriptor, target.replace(OVERLAY_PREFIX, '').replace(/ \(deleted\)$/, ''))
  }
  return open
}
