import { MemvetError } from '../errors.ts'
import type { Host } from './host.ts'
import type { TrackedDescriptor } from './host-state/descriptor-tracker.ts'
import { RecoveryPoint } from './recovery-point.ts'
import type { Scope } from './scopes/scope.ts'

/** Prepares `fork` for an isolated scope. */
type ForkHandler = (fork: Host, original: Host, isolation: Scope) => void

/** The inputs that decide whether a scope needs a snapshot, which costs a fork. */
interface SnapshotPolicy {
  /** A crash may then be expected in any scope. */
  suppressesCrashes: boolean
  /** Whether the library's state can cause an error at exit. */
  canFailAtExit(): boolean
}

/** The state that was discarded with a terminated host. */
export interface DiscardedState {
  /** The descriptors that would have been checked when the library closed. */
  descriptors: TrackedDescriptor[]
  /** Whether the host had changes from outside the scope that crashed. */
  hasEarlierChanges: boolean
}

/** One library's hosts: the main one, snapshots of it for crash recovery, and a fork for each isolated scope. */
export class HostPool {
  readonly #startHost: () => Host
  readonly #onFork: ForkHandler
  readonly #policy: SnapshotPolicy
  readonly #isolatedForks = new Map<Scope, Host>()
  #main: Host | undefined
  /** The state after set-up. */
  #setUpSnapshot = new RecoveryPoint()
  /** The state before a scope that expects a crash. It overrides `#setUpSnapshot` until that scope ends. */
  #scopeSnapshot: { scope: Scope; point: RecoveryPoint } | undefined
  #startingHost: Host | undefined
  /** A fork of the main host that outlives its scope, until the main host is next used or could have changed itself. */
  #template: { key: string; host: Host } | undefined
  #setUpChanged = false
  /** Set-up has made calls, so a teardown is likely to follow. */
  #hasSetUp = false

  constructor(start: () => Host, onFork: ForkHandler, policy: SnapshotPolicy) {
    this.#policy = policy
    this.#startHost = start
    this.#onFork = onFork
  }

  findHost(scope: Scope): Host | undefined {
    if (this.#template && !scope.isolation) this.#dropTemplate()
    return this.#startingHost ?? (scope.isolation ? this.#isolatedForks.get(scope.isolation) : this.#main)
  }

  /** Sends every operation to `host` while `action` runs, for constructors that call back. */
  runWithStartingHost<T>(host: Host, action: () => T): T {
    this.#startingHost = host
    try {
      return action()
    } finally {
      this.#startingHost = undefined
    }
  }

  recordChange(host: Host, scope: Scope): void {
    if (scope.isSetUp) this.#setUpChanged = this.#hasSetUp = true
    if (host !== this.#main) return
    this.#setUpSnapshot.recordChange(scope)
    this.#scopeSnapshot?.point.recordChange(scope)
  }

  main(): Host {
    this.#main ??= this.restoreMainHost() ?? this.#startHost()
    return this.#main
  }

  /** Returns the main host, restored from a snapshot if it has terminated. Undefined if there is no snapshot. */
  restoreMainHost(): Host | undefined {
    this.#main ??= this.#recoveryPoint.host?.fork()
    return this.#main
  }

  /** Returns the host for `scope`. `finishPreviousScope` must run the pending checks of the host's previous scope. */
  prepareHost(scope: Scope, finishPreviousScope: (host: Host) => void): Host {
    if (this.#startingHost) return this.#startingHost
    if (this.#scopeSnapshot?.scope.ended) this.releaseSnapshot(this.#scopeSnapshot.scope)
    const host = this.#acquireHost(scope.isolation, finishPreviousScope)
    if (scope.isSetUp || host !== this.#main) return host
    this.refreshSetUpSnapshot()
    if (!this.#scopeSnapshot && host.monitor && this.#setUpSnapshot.wouldDiscardChanges(scope))
      this.#takeSnapshot(host, scope)
    return host
  }

  get #recoveryPoint(): RecoveryPoint {
    return this.#scopeSnapshot?.point ?? this.#setUpSnapshot
  }

  /** Takes a snapshot for the outermost scope around `scope` that expects a crash, if there is one. */
  #takeSnapshot(main: Host, scope: Scope): void {
    const enclosing: Scope[] = []
    for (
      let outerScope: Scope | undefined = scope;
      outerScope && !outerScope.isSetUp;
      outerScope = outerScope.options.parent
    )
      enclosing.push(outerScope)
    const hasTestDescriptors = main.descriptors?.hasAnyFromTests()
    const owner = enclosing.findLast(({ options: { kind, expectsCrash, allowsCrash } }) => {
      // A snapshot keeps descriptors open, so it must not span a test that may close one to release a lock.
      if (kind === 'test' && hasTestDescriptors) return false
      if (expectsCrash || this.#policy.suppressesCrashes) return true
      return allowsCrash && (this.#hasSetUp || hasTestDescriptors || this.#policy.canFailAtExit())
    })
    if (!owner || main.isInCallback || main.hasThreadsRunning) return
    const fork = main.fork()
    // After a crash, the test is not required to free what it held at this point.
    for (const outerScope of enclosing) fork.rootSet.releaseScope(outerScope, true)
    fork.descriptors?.takeOpenedIn(scope.outermostChecked)
    this.#scopeSnapshot = { scope: owner, point: new RecoveryPoint(fork) }
  }

  /** Releases the snapshot taken for `scope`, if any. The snapshot replaces the main host if that has terminated. */
  releaseSnapshot(scope: Scope): void {
    if (this.#scopeSnapshot?.scope !== scope) return
    const { host } = this.#scopeSnapshot.point
    this.#scopeSnapshot = undefined
    if (this.#main) host?.close()
    else this.#main = host
  }

  refreshSetUpSnapshot(): void {
    if (!this.#setUpChanged || !this.#main?.monitor) return
    this.#setUpChanged = false
    this.#setUpSnapshot.host?.close()
    this.#setUpSnapshot = this.#main.hasThreadsRunning
      ? new RecoveryPoint(undefined, true)
      : new RecoveryPoint(this.#main.fork())
  }

  #acquireHost(isolation: Scope | undefined, finishPreviousScope: (host: Host) => void): Host {
    const host = isolation
      ? (this.#isolatedForks.get(isolation) ?? this.#acquireFork(isolation, finishPreviousScope))
      : this.main()
    finishPreviousScope(host)
    // The leak check itself can crash on a heap that was corrupted earlier.
    return host.isClosed ? this.#acquireHost(isolation, finishPreviousScope) : host
  }

  #acquireFork(isolation: Scope, finishPreviousScope: (host: Host) => void): Host {
    const original = this.#acquireHost(isolation.options.parent?.isolation, finishPreviousScope)
    const key = original === this.#main ? isolation.options.templateKey : undefined
    const host = this.#findIdleTemplate(key) ?? this.#forkHost(original, isolation)
    this.#isolatedForks.set(isolation, host)
    const isNew = key !== undefined && host !== this.#template?.host
    if (isNew && !original.client.handlesSignals({}).any) {
      this.#dropTemplate()
      this.#template = { key, host }
    }
    return host
  }

  #forkHost(original: Host, isolation: Scope): Host {
    if (original.monitor && original.hasThreadsRunning) {
      throw new MemvetError(
        'THREADS_RUNNING',
        'The library has threads running, and a copy of its process would have none of them. Stop them before the sweep, or with "isolate", before set-up ends.',
      )
    }
    const fork = original.fork(isolation.options.templateKey === undefined)
    try {
      this.#onFork(fork, original, isolation)
    } catch (error) {
      fork.close()
      throw error
    }
    return fork
  }

  #isInUse(host: Host): boolean {
    return [...this.#isolatedForks.values()].includes(host)
  }

  #findIdleTemplate(key: string | undefined): Host | undefined {
    const template = this.#template
    if (!template || template.key !== key) return undefined
    return template.host.isClosed || this.#isInUse(template.host) ? undefined : template.host
  }

  #dropTemplate(): void {
    if (this.#template && !this.#isInUse(this.#template.host)) this.#template.host.close()
    this.#template = undefined
  }

  discardFork(isolation: Scope): void {
    const fork = this.#isolatedForks.get(isolation)
    if (fork !== this.#template?.host) fork?.close()
    this.#isolatedForks.delete(isolation)
  }

  /** Returns a host that has the memory of `host` as it was before the current scope, if there is one. */
  findBaselineHost(host: Host): Host | undefined {
    if (host === this.#main) return this.#setUpSnapshot.host
    const [isolation] = [...this.#isolatedForks].find(([, fork]) => fork === host) ?? []
    const outerScope = isolation?.options.parent?.isolation
    return outerScope ? this.#isolatedForks.get(outerScope) : this.#main
  }

  /** Disposes of a host that terminated in `scope`. Returns undefined for a fork, whose state was temporary. */
  disposeTerminatedHost(host: Host, scope: Scope, library: Scope): DiscardedState | undefined {
    host.close()
    for (const [isolation, fork] of this.#isolatedForks) if (fork === host) this.#isolatedForks.delete(isolation)
    if (host !== this.#main || !host.descriptors) return undefined
    this.#main = undefined
    const point = this.#recoveryPoint
    point.host?.rootSet.ignoreReleasedSince(host.rootSet)
    const unclosedDescriptors =
      point.host?.descriptors?.reconcileAfterCrash(host.descriptors) ?? host.descriptors.listOpenedIn(library)
    const hasEarlierChanges = point.wouldDiscardChanges(scope)
    point.forgetChanges()
    const isEarlier = (opener: Scope): boolean => opener.ended && opener.outermostChecked !== scope.outermostChecked
    return { descriptors: unclosedDescriptors.filter((descriptor) => isEarlier(descriptor.scope)), hasEarlierChanges }
  }

  closeAll(): void {
    this.#dropTemplate()
    for (const host of [
      ...this.#isolatedForks.values(),
      this.#scopeSnapshot?.point.host,
      this.#setUpSnapshot.host,
      this.#main,
    ])
      host?.close()
    this.#isolatedForks.clear()
    this.#main = this.#scopeSnapshot = undefined
    this.#setUpSnapshot = new RecoveryPoint()
    this.#setUpChanged = this.#hasSetUp = false
  }
}
