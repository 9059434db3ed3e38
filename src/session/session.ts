import { canRunCodeAtExit } from '../build/exit-handlers.ts'
import type { BuiltLibrary } from '../build/library.ts'
import { MemvetError } from '../errors.ts'
import { createFindings, type FindingCall } from '../findings/create-findings.ts'
import { callSites, type Finding, isFatal, isLeak } from '../findings/finding.ts'
import { decodeCallId } from '../findings/frames.ts'
import { MemoryError } from '../findings/memory-error.ts'
import type { HeapSnapshot, RawFinding } from '../findings/raw-finding.ts'
import type { Suppression } from '../findings/suppressions.ts'
import { HostTerminatedError } from '../forkserver/channel.ts'
import { PURPOSE } from '../forkserver/protocol.ts'
import { requireLazyModule } from '../lazy-modules.ts'
import type { Settings } from '../options.ts'
import { warnOnce } from '../warnings.ts'
import { checkLeaks, freeBlocks } from './check-leaks.ts'
import type { DebuggerClient } from './debugger-client.ts'
import { isDescriptorLost, markReachableDescriptors } from './descriptor-reachability.ts'
import { checkExit, getIncompleteReason, subtractBaseline } from './exit-check.ts'
import type { FaultInjector } from './fault-injector.ts'
import type { Host, RunCallback } from './host.ts'
import type { HostLauncher } from './host-launcher.ts'
import { HostPool } from './host-pool.ts'
import { CallLog } from './host-state/call-log.ts'
import { createDescriptorFinding, type TrackedDescriptor } from './host-state/descriptor-tracker.ts'
import { getCurrentScope, getRunnerContext } from './scopes/runner-context.ts'
import { Scope, type ScopeParticipant } from './scopes/scope.ts'
import { unloadLibrary } from './unload.ts'

export interface SessionOptions {
  built: BuiltLibrary
  settings: Settings
  launcher: HostLauncher
  suppressions: Suppression[]
  runCallback: RunCallback
  debuggerClient?: DebuggerClient
  /** Called whenever the library has been loaded into a new host. */
  onStart(session: Session): void
}

export interface SessionMocks {
  enter(host: Host, scope: Scope): void
  leave(host: Host, scope: Scope): void
  close(host: Host): void
  switchTo(host: Host, scope: Scope | undefined): void
}

export interface OperationResult<T> {
  /** Absent if the host terminated. */
  value?: T
  findings: Finding[]
}

const DISCARDED_STATE_REASON =
  'A crash discarded the state that earlier calls had left, so exit handlers and leaks at unload were not checked with that state. If the crash is expected, make its call inside toHaveMemoryError(), assertMemoryError() or check(), while the library has no thread running.'

function suppressesTermination({ rules }: Suppression): boolean {
  return rules.some((rule) => /^Memvet:(Crash|Exit|Timeout)$/.test(rule))
}

/** One loaded library. It routes each operation to a host, and attributes findings to scopes. */
export class Session implements ScopeParticipant {
  readonly built: BuiltLibrary
  readonly settings: Settings
  readonly calls = new CallLog()
  /** Set by the first `$.mock`. */
  mocks?: SessionMocks
  readonly #options: SessionOptions
  /** Set by the first sweep. */
  #faultInjector: FaultInjector | undefined
  readonly #hosts: HostPool
  /** The exit check's findings for a fork of the main host in its current state. */
  #exitBaseline: Finding[] | undefined
  /** Why part of the library's lifetime was not checked, by message. */
  readonly #incompleteReasons = new Map<string, MemvetError>()
  #scope = new Scope({ kind: 'library' })
  #thrownIn: Scope | undefined
  #hasStarted = false
  #hasExitCode: boolean | undefined
  #isUnloading = false
  #isClosed = false

  constructor(options: SessionOptions) {
    this.built = options.built
    this.settings = options.settings
    this.#options = options
    this.#hosts = new HostPool(
      () => this.#startHost(),
      (host, original, scope) => {
        if (scope.options.sweep)
          this.#faultInjector ??= new (requireLazyModule('assertions/sweeps').FaultInjector)(this)
        this.#faultInjector?.prepareHost(host, original, scope)
      },
      { suppressesCrashes: options.suppressions.some(suppressesTermination), canFailAtExit: () => this.#canFailAtExit },
    )
  }

  /** The scope that spans the library's lifetime. */
  get scope(): Scope {
    return this.#scope
  }

  get currentScope(): Scope {
    return getCurrentScope() ?? this.#scope
  }

  /** The scope that the last operation threw a `MemoryError` in, if it did. */
  get thrownIn(): Scope | undefined {
    return this.#thrownIn
  }

  /** The host that the current scope's calls would go to, if it is running. */
  get runningHost(): Host | undefined {
    return this.#hosts.findHost(this.currentScope)
  }

  start(): void {
    this.#hosts.main()
  }

  /** The host for the current scope, ready for its code. */
  enter(scope: Scope = this.currentScope): Host {
    if (this.#isClosed)
      throw new MemvetError('LIBRARY_CLOSED', 'This library has been closed. Load it again, or close it later.')
    const existing = this.#hosts.findHost(scope)
    if (existing?.activeScope === scope) return existing
    scope.participants.add(this)
    // Each enclosing isolated scope gets a fork of the host, and must discard it.
    for (let outerScope = scope.isolation; outerScope; outerScope = outerScope.options.parent?.isolation)
      outerScope.participants.add(this)
    try {
      const host = this.#hosts.prepareHost(scope, (previous) => this.checkLastScopeLeaks(previous))
      host.activate(scope)
      this.mocks?.enter(host, scope)
      return host
    } catch (error) {
      if (error instanceof MemvetError) scope.failures.push(error)
      throw error
    }
  }

  /** Runs `action`, and records its findings in `scope`. */
  runAndRecord<T>(
    host: Host,
    call: FindingCall | undefined,
    action: () => T,
    scope: Scope = this.currentScope,
  ): OperationResult<T> {
    const value = this.#catchTermination(host, scope, action, call)
    if (!host.hasFindings) return { value, findings: [] }
    const findings = this.toFindings(host.takeFindings(), call, host)
    this.#options.debuggerClient?.pauseOnFinding(host, findings)
    const site = {}
    Error.captureStackTrace(site)
    for (const finding of findings) callSites.set(finding, call?.site ?? site)
    // Outside every scope, findings are only thrown, not recorded.
    if (scope !== this.#scope) scope.recordFindings(findings)
    return { value, findings }
  }

  /** Runs `action` in the current scope's host, and throws its findings. */
  runOperation<T>(call: FindingCall | undefined, action: (host: Host) => T): T {
    const host = this.enter()
    const { value, findings } = this.runAndRecord(host, call, () => action(host))
    this.throwIfFailed(findings, host)
    return value as T
  }

  throwIfFailed(findings: Finding[], host: Host, cause?: unknown): void {
    if (findings.length > 0) {
      this.#thrownIn = this.currentScope
      throw new MemoryError(findings, cause === undefined ? undefined : { cause })
    }
    if (host.isClosed)
      throw new MemvetError(
        'STALE_POINTER',
        'The library died during this call, so there is no result. Its finding is suppressed, or was thrown in a callback.',
      )
  }

  /** Records that the current scope is changing the library's state. */
  recordChange(host: Host): void {
    getRunnerContext().heapObserver?.beforeChange(this, host)
    host.markChanged()
    this.#thrownIn = undefined
    const scope = host.activeScope ?? this.#scope
    this.#hosts.recordChange(host, scope)
    if (!scope.isolation) this.#exitBaseline = undefined
  }

  toFindings(rawFindings: RawFinding[], call?: FindingCall, host: Host | undefined = this.runningHost): Finding[] {
    const findCallInStack = ({ stack }: RawFinding): FindingCall | undefined => this.calls.findCall(decodeCallId(stack))
    const callOf = (rawFinding: RawFinding): FindingCall | undefined => {
      if (rawFinding.inChild) return findCallInStack(rawFinding) ?? call
      return call ?? (isLeak(rawFinding) ? findCallInStack(rawFinding) : undefined)
    }
    const isWarning = ({ leakKind }: RawFinding): boolean =>
      (leakKind === 'unload' || leakKind === 'possible') && !this.settings.leakKinds.includes(leakKind)
    const findings = createFindings(rawFindings, {
      getCall: callOf,
      getEarlierCall: findCallInStack,
      isWarning,
      suppressions: this.#options.suppressions,
      origins: this.settings.origins,
      isInjected: host?.activeScope?.isolation?.options.sweep?.role === 'fail',
    })
    host?.trace?.recordFindings(findings, this)
    return findings
  }

  /** Checks for leaks, and attributes them to the scope whose code ran last. */
  checkLastScopeLeaks(host: Host): void {
    const scope = host.activeScope
    if (!scope || host.isClosed || !host.takeChanged()) return
    this.#recordInternalFindings(host, scope, () => checkLeaks(host, scope, this.settings.leakKinds))
    this.#recordChildPrograms(scope, 'idle')
  }

  /** Records the results of the project's programs that the library has started. */
  #recordChildPrograms(scope: Scope, until: 'idle' | 'ended'): void {
    for (const { rawFindings, incompleteReasons } of this.#options.launcher.readChildPrograms?.(until) ?? []) {
      scope.recordFindings(this.toFindings(rawFindings))
      for (const reason of incompleteReasons) {
        if (scope.isSetUp) this.#markIncomplete(reason)
        else scope.failures.push(new MemvetError('NOT_CHECKED', reason))
      }
    }
  }

  endScope(scope: Scope, failed: boolean): void {
    const host = this.#hosts.findHost(scope)
    try {
      if (host && scope.options.sweep?.role !== 'base') this.#leaveScope(host, scope, failed)
      if (host) this.mocks?.leave(host, scope)
      else this.#recordChildPrograms(scope, 'idle')
    } catch (error) {
      // `#catchTermination` has recorded the error, and the scope's other libraries still have to end.
      if (!scope.failures.includes(error as MemvetError)) throw error
    } finally {
      if (scope.options.isolated) this.#hosts.discardFork(scope)
      this.#hosts.releaseSnapshot(scope)
      this.calls.releaseScope(scope)
    }
  }

  getLiveBlocks(): HeapSnapshot {
    const host = this.runningHost
    const live =
      host &&
      this.#catchTermination(host, this.currentScope, () => host.leakChecks?.findLiveBlocks(host.rootSet.listRoots()))
    return live ?? new Map()
  }

  /** Unloads the library, and returns its findings. With `reusable`, the next call loads it again. */
  close(failed: boolean, reusable = false): Finding[] {
    if (this.#isClosed) return []
    const { scope, settings, built } = this
    try {
      getRunnerContext().heapObserver?.beforeClose(this)
      const host = this.runningHost ?? this.#hosts.restoreMainHost()
      if (host && host.activeScope !== this.currentScope) this.checkLastScopeLeaks(host)
      if (host) this.mocks?.close(host)
      this.#isUnloading = true
      if (host)
        this.#recordInternalFindings(host, scope, () =>
          unloadLibrary(host, { path: built.path, settings, scope, failed }),
        )
      this.#recordChildPrograms(scope, 'ended')
    } finally {
      this.#options.launcher.preforkNextHost()
      this.#hosts.closeAll()
      this.#options.launcher.onClosed?.()
      this.#isClosed = !reusable
      this.#isUnloading = false
      this.#exitBaseline = undefined
      scope.ended = true
      this.#scope = new Scope({ kind: 'library' })
    }
    return scope.findings
  }

  /** Returns why the library was not completely checked. The caller that closes it must report these reasons. */
  takeIncompleteReasons(): MemvetError[] {
    const reasons = [...this.#incompleteReasons.values()]
    this.#incompleteReasons.clear()
    return reasons
  }

  #markIncomplete(message: string): void {
    this.#incompleteReasons.set(message, new MemvetError('NOT_CHECKED', message))
  }

  /** Checks for leaks now, and makes the current state the recovery point for crashes. */
  checkpoint(): void {
    const host = this.runningHost
    if (host) this.checkLastScopeLeaks(host)
    this.#hosts.refreshSetUpSnapshot()
  }

  /** Returns the leaks that dropping all JS pointers would cause. The check runs in a fork, so no state changes. */
  previewLeaks(): Finding[] {
    const fork = this.enter().fork()
    try {
      freeBlocks(fork, PURPOSE.scoped, fork.rootSet.releaseAll(false))
      return this.toFindings(fork.leakChecks?.findNewlyLost('definite') ?? [], undefined, fork)
    } finally {
      fork.close()
    }
  }

  #leaveScope(host: Host, scope: Scope, failed: boolean): void {
    if (host.activeScope !== scope) this.checkLastScopeLeaks(host)
    if (host.isClosed) return
    host.activate(scope)
    host.markChanged()
    this.#recordInternalFindings(host, scope, () =>
      freeBlocks(host, PURPOSE.scoped, host.rootSet.releaseScope(scope, failed)),
    )
    this.checkLastScopeLeaks(host)
    this.#recordInternalFindings(host, scope, () => {
      this.#faultInjector?.collectResults(host, scope)
      const leaked = this.#takeLeakedDescriptors(host, scope, failed)
      host.addFindings(leaked.map((descriptor) => createDescriptorFinding(descriptor, scope)))
    })
    if (scope.options.isolated && !scope.options.sweep && host.monitor) this.#checkIsolatedExit(host, scope)
  }

  /** Exit errors that set-up alone causes are left to the original host, which reports them once. */
  #checkIsolatedExit(fork: Host, scope: Scope): void {
    // An open descriptor may be a stream's, whose buffer is written at exit.
    if (!this.#canFailAtExit && !fork.descriptors?.areAnyOpen()) return
    if (this.#exitBaseline?.some(isFatal)) return
    const findings = this.#runExitCheck(fork, scope)
    if (findings.length === 0) return
    this.#exitBaseline ??= this.#runBaselineExitCheck(scope)
    scope.recordFindings(subtractBaseline(findings, this.#exitBaseline))
    const reason = getIncompleteReason(this.#exitBaseline)
    if (reason) this.#markIncomplete(reason)
  }

  #runBaselineExitCheck(test: Scope): Finding[] {
    const scope = new Scope({ kind: 'test', parent: test.options.parent, isolated: true })
    try {
      return this.#runExitCheck(this.enter(scope), scope)
    } finally {
      test.failures.push(...scope.failures)
      this.#hosts.discardFork(scope)
    }
  }

  #runExitCheck(fork: Host, scope: Scope): Finding[] {
    let isComplete = true
    const markIncomplete = (reason: string): void => {
      isComplete = false
      this.#markIncomplete(reason)
    }
    const { built, settings } = this
    const check = { path: built.path, settings, scope, original: this.#hosts.findBaselineHost(fork), markIncomplete }
    // An exit handler may call back, or call a function that set-up has mocked.
    const findings = scope.run(() =>
      this.#collectFindings(fork, scope, () => {
        this.mocks?.switchTo(fork, scope.options.parent)
        checkExit(fork, check)
      }),
    )
    // After a blocked operation, the handlers did not do what they would in a real exit.
    return isComplete ? findings : []
  }

  /** Returns the descriptors that are already known to be leaks at the end of `scope`. */
  #takeLeakedDescriptors(host: Host, scope: Scope, failed: boolean): TrackedDescriptor[] {
    const { descriptors } = host
    if (!descriptors || descriptors.listOpenedIn(scope).length === 0) return []
    if (failed || scope.options.kind === 'check') {
      if (this.#faultInjector)
        return this.#faultInjector.takeLeakedDescriptors(host, scope, failed, this.#hosts.findBaselineHost(host))
      const opened = descriptors.takeOpenedIn(scope)
      return failed ? [] : opened
    }
    if (!scope.isSetUp) markReachableDescriptors(host, scope, this.#hosts.findBaselineHost(host))
    return []
  }

  /** Runs an internal `action`, and records the raw findings that it adds in `scope`. */
  #recordInternalFindings(host: Host, scope: Scope, action: () => void): void {
    scope.recordFindings(this.#collectFindings(host, scope, action))
  }

  #collectFindings(host: Host, scope: Scope, action: () => void): Finding[] {
    if (host.isClosed) return []
    this.#catchTermination(host, scope, action)
    if (!host.hasFindings) return []
    const rawFindings = host.takeFindings()
    if (rawFindings.some(({ kind }) => kind === 'leak')) this.calls.startGeneration()
    const findings = this.toFindings(rawFindings, undefined, host)
    this.#options.debuggerClient?.pauseOnFinding(host, findings)
    return findings
  }

  /** Runs `action`, and converts a termination of `host` into raw findings. */
  #catchTermination<T>(host: Host, scope: Scope, action: () => T, call?: FindingCall): T | undefined {
    try {
      this.#options.debuggerClient?.announceOperation(host, call?.name)
      return action()
    } catch (error) {
      const isCheckerFailure = error instanceof MemvetError && error.code === 'CHECKER_FAILED'
      if (!(error instanceof HostTerminatedError) && !isCheckerFailure) throw error
      if (host.isClosed) return undefined
      try {
        if (!(error instanceof HostTerminatedError)) throw error
        host.monitor?.childLogs.waitUntilIdle()
        host.addFindings(host.monitor?.childLogs.takeErrors() ?? [])
        const crashFindings = host.monitor?.readCrashFindings(error.termination) ?? []
        host.addFindings(crashFindings)
        this.#options.launcher.onTermination?.(crashFindings)
        this.#faultInjector?.collectFailedStack(host, scope)
        return undefined
      } catch (failure) {
        if (failure instanceof MemvetError) scope.failures.push(failure)
        throw failure
      } finally {
        this.#disposeTerminatedHost(host, scope)
      }
    }
  }

  #disposeTerminatedHost(host: Host, scope: Scope): void {
    const discarded = this.#hosts.disposeTerminatedHost(host, scope, this.#scope)
    if (!discarded) return
    const lost = discarded.descriptors.filter(isDescriptorLost)
    this.#scope.recordFindings(
      this.toFindings(lost.map((descriptor) => createDescriptorFinding(descriptor, this.#scope))),
    )
    if (this.#isUnloading || !discarded.hasEarlierChanges) return
    if (lost.length < discarded.descriptors.length || this.#canFailAtExit) this.#markIncomplete(DISCARDED_STATE_REASON)
  }

  /** Whether the library's state can cause an error when it closes. */
  get #canFailAtExit(): boolean {
    this.#hasExitCode ??= canRunCodeAtExit(this.built)
    return this.#hasExitCode || this.settings.leakKinds.includes('unload')
  }

  #startHost(): Host {
    const { launcher, runCallback, onStart } = this.#options
    const host = launcher.start(this.built, runCallback)
    try {
      host.activate(this.#scope)
      const open = (): void => launcher.open(this.built, host)
      const { findings } = this.#hosts.runWithStartingHost(host, () => this.runAndRecord(host, undefined, open))
      this.throwIfFailed(findings, host)
      for (const { message, isUnchecked } of host.monitor?.findLimitations(this.built) ?? []) {
        if (isUnchecked) this.#markIncomplete(message)
        else warnOnce(message)
      }
      // Leaks in constructors belong to the library's scope, and are reported once regardless of restarts.
      host.activate(this.#hasStarted ? new Scope({ kind: 'library' }) : this.#scope)
      host.markChanged()
      this.checkLastScopeLeaks(host)
      this.#hasStarted = true
      onStart(this)
      return host
    } catch (error) {
      host.close()
      if (launcher.adaptToLoadError(error)) return this.#startHost()
      throw error
    }
  }
}
