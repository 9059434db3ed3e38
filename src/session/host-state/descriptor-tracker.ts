import type { RawFinding, RawFrame } from '../../findings/raw-finding.ts'
import { readDescriptorTargets } from '../../system/process-table.ts'
import type { Scope } from '../scopes/scope.ts'

export interface TrackedDescriptor {
  number: number
  target: string
  stack: RawFrame[]
  scope: Scope
  /** Whether the library's memory holds `number`, so that a later call could close it. Absent until that is checked. */
  isReachable?: boolean
}

/** The queries that need the host. */
interface DescriptorQueries {
  /** Returns the stack that opened each descriptor. */
  getOpenStacks(): Map<number, RawFrame[]>
  /** Returns the `numbers` that have been opened since the previous query. */
  findNewlyOpened(numbers: number[]): number[]
}

const STDERR = 2
const MIN_RESERVED_DESCRIPTOR = 512

/** Tracks which scope opened each of a process's descriptors. Valgrind 3.19 reports that only at exit. */
export class DescriptorTracker {
  readonly #pid: number
  /** The directory of memvet's own files. */
  readonly #runDirectory: string
  /** Descriptors that predate the library and are too high for it to use, such as Valgrind's. Reading them is slow. */
  readonly #reserved: Set<number>
  /** The descriptors that were open before the library was loaded. */
  readonly #initial: Map<number, string>
  /** Each descriptor's target at the last update. */
  #targets: Map<number, string>
  /** The descriptors attributed to a scope. Excludes the host's own, and those already reported or ignored. */
  readonly #tracked: Map<number, TrackedDescriptor>

  /** Descriptors that are already open are attributed to no scope, unless `parent` tracks them. */
  constructor(pid: number, runDirectory: string, parent?: DescriptorTracker) {
    this.#pid = pid
    this.#runDirectory = runDirectory
    this.#tracked = new Map(parent ? parent.#tracked : [])
    this.#reserved = new Set(parent ? parent.#reserved : [])
    const inherited = parent ? parent.#targets : new Map()
    const open = readDescriptorTargets(pid, (number) => this.#reserved.has(number))
    for (const number of open.keys())
      if (number >= MIN_RESERVED_DESCRIPTOR && !inherited.has(number)) this.#reserved.add(number)
    this.#targets = this.#filterLibraryDescriptors(open)
    this.#initial = parent ? parent.#initial : this.#targets
  }

  /** Whether the library has any descriptor open now. False for a terminated process. */
  areAnyOpen(): boolean {
    try {
      return this.listOpen().size > 0
    } catch {
      return false
    }
  }

  /** Returns the target of each descriptor that the library has open now. */
  listOpen(): Map<number, string> {
    const targets = this.#readTargets()
    return new Map(this.#filterOpenedSinceLoad(targets).map((number) => [number, targets.get(number) as string]))
  }

  /** Attributes the descriptors opened since the last update to `scope`. */
  update(scope: Scope, { getOpenStacks, findNewlyOpened }: DescriptorQueries): void {
    const before = new Map(this.#targets)
    this.#targets = this.#readTargets()
    const libraryDescriptors = this.#filterOpenedSinceLoad(this.#targets)
    // A descriptor that was closed and reopened may have its old number and target.
    for (const number of libraryDescriptors.length > 0 ? findNewlyOpened(libraryDescriptors) : []) before.delete(number)
    for (const [number, { target }] of this.#tracked)
      if (this.#targets.get(number) !== target) this.#tracked.delete(number)
    const opened = [...this.#targets].filter(([number, target]) => before.get(number) !== target)
    const openStacks = opened.length > 0 ? getOpenStacks() : undefined
    for (const [number, target] of opened)
      this.#tracked.set(number, { number, target, scope, stack: openStacks?.get(number) ?? [] })
  }

  /** Stops tracking the descriptors that have been closed since the last update. */
  untrackClosed(): void {
    if (this.#tracked.size === 0) return
    const open = readDescriptorTargets(this.#pid, (number) => !this.#tracked.has(number))
    for (const number of this.#tracked.keys()) if (!open.has(number)) this.#tracked.delete(number)
  }

  /** Whether any descriptor that a test opened is still open. */
  hasAnyFromTests(): boolean {
    return this.#tracked.values().some(({ scope }) => !scope.isSetUp)
  }

  /** Returns the descriptors that were opened within `scope` and are still open. */
  listOpenedIn(scope: Scope): TrackedDescriptor[] {
    return [...this.#tracked.values()].filter((descriptor) => descriptor.scope.isWithin(scope))
  }

  /** Like `listOpenedIn`, but also stops tracking the returned descriptors. */
  takeOpenedIn(scope: Scope): TrackedDescriptor[] {
    const opened = this.listOpenedIn(scope)
    for (const { number } of opened) this.#tracked.delete(number)
    return opened
  }

  setReachable(descriptor: TrackedDescriptor, isReachable: boolean): void {
    this.#tracked.set(descriptor.number, { ...descriptor, isReachable })
  }

  /**
   * Call on the snapshot that replaces a crashed host. Descriptors that `terminated` had closed are open again here,
   * and are no longer tracked. Returns the descriptors that were open only in `terminated`.
   */
  reconcileAfterCrash(terminated: DescriptorTracker): TrackedDescriptor[] {
    const isShared = ({ number, scope }: TrackedDescriptor, other: DescriptorTracker): boolean =>
      other.#tracked.get(number)?.scope === scope
    for (const descriptor of this.#tracked.values())
      if (!isShared(descriptor, terminated)) this.#tracked.delete(descriptor.number)
    return [...terminated.#tracked.values()].filter((descriptor) => !isShared(descriptor, this))
  }

  #filterOpenedSinceLoad(targets: Map<number, string>): number[] {
    return [...targets].filter(([number, target]) => this.#initial.get(number) !== target).map(([number]) => number)
  }

  #readTargets(): Map<number, string> {
    return this.#filterLibraryDescriptors(
      readDescriptorTargets(this.#pid, (number) => number <= STDERR || this.#reserved.has(number)),
    )
  }

  /** Excludes the standard streams, as Valgrind does, even if the library has redirected them. */
  #filterLibraryDescriptors(open: Map<number, string>): Map<number, string> {
    return new Map(
      [...open].filter(([number, target]) => number > STDERR && !target.startsWith(`${this.#runDirectory}/`)),
    )
  }
}

/** `reporter` is the scope that the finding goes to. */
export function createDescriptorFinding(
  { number, target, stack, scope }: TrackedDescriptor,
  reporter: Scope,
): RawFinding {
  const test = reporter.options.kind === 'library' && scope.testName
  const what = `descriptor ${number} was left open on ${target}${test ? `, opened in the test "${test}"` : ''}`
  return { kind: 'fd-leak', what, stack, related: [], rule: 'Memvet:FdLeak' }
}
