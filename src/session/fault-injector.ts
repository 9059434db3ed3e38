import { constants } from 'node:os'
import { buildPatcher, buildSweepHelper } from '../build/host-helpers.ts'
import type { BuiltLibrary } from '../build/library.ts'
import { MemvetError } from '../errors.ts'
import { decodeCallId } from '../findings/frames.ts'
import type { RawFrame } from '../findings/raw-finding.ts'
import { SweepRunChannel } from '../forkserver/sweep-run-channel.ts'
import type { FileOverlay } from '../overlay/file-overlay.ts'
import { containWrites, warmUpContainment } from './contain-writes.ts'
import { findAllocators, findOperatorNewUser, requirePointerResult } from './custom-allocators.ts'
import { markReachableDescriptors } from './descriptor-reachability.ts'
import { type FailableFunction, listFailableFunctions, parseCallRecords } from './failable-functions.ts'
import type { Host } from './host.ts'
import type { TrackedDescriptor } from './host-state/descriptor-tracker.ts'
import { Patcher, PROTECTION } from './patcher.ts'
import type { Scope, ScopeParticipant } from './scopes/scope.ts'
import type { CountingRun, FailingRun, InjectedFault, SweepBase } from './scopes/sweep-role.ts'
import type { SessionMocks } from './session.ts'

interface SweepTarget extends ScopeParticipant {
  readonly built: BuiltLibrary
  readonly mocks?: SessionMocks
  enter(scope: Scope): Host
}

/** The state of a host that takes part in a sweep. */
interface SweepHostState {
  channel: SweepRunChannel
  failable: FailableFunction[]
  /** The host that this host was forked from. */
  original: Host
  /** For a base host: whether it has any file open or mapped, once a run has determined that. */
  hasInheritedFiles?: boolean
}

/** The helper can interpose arbitrary functions only on x86-64. */
const HAS_THUNKS = process.arch === 'x64'

/** The overlay that the hosts of each run enter. */
export const overlaysByScope: WeakMap<Scope, FileOverlay> = new WeakMap()

/** Injects faults for one library: configures which calls its hosts watch and fail, and collects the results. */
export class FaultInjector {
  readonly #library: SweepTarget
  readonly #hostStates = new WeakMap<Host, SweepHostState>()

  constructor(library: SweepTarget) {
    this.#library = library
  }

  /** Call for each new fork of `original`, before any of `scope`'s code runs in it. */
  prepareHost(host: Host, original: Host, scope: Scope): void {
    const sweepRole = scope.options.sweep
    if (!sweepRole || !host.monitor) return
    const timeoutMs = sweepRole.role === 'fail' ? sweepRole.totalTimeoutMs : undefined
    const state = {
      channel: host.wrapChannel((channel) => new SweepRunChannel(channel, timeoutMs)),
      failable:
        sweepRole.role === 'base'
          ? listFailableFunctions(sweepRole.allocators)
          : (this.#hostStates.get(original)?.failable ?? []),
      original,
    }
    this.#hostStates.set(host, state)
    const overlay = overlaysByScope.get(scope)
    const base = sweepRole.role === 'plain' ? undefined : this.#hostStates.get(original)
    const hasInheritedFiles = overlay && containWrites(host, state.channel.directory, overlay, base?.hasInheritedFiles)
    if (base && overlay) base.hasInheritedFiles = hasInheritedFiles
    if (!overlay) warmUpContainment(host)
    if (sweepRole.role === 'base')
      this.#runWithMocksDisabled(host, scope, () => this.#installInterposers(host, sweepRole))
    else if (sweepRole.role === 'count') this.#startCounting(host, scope, sweepRole)
    else if (sweepRole.role === 'fail' && sweepRole.library === this.#library) this.#startFailingRun(host, sweepRole)
  }

  /** Call when `scope` ends and `host` is still running. */
  collectResults(host: Host, scope: Scope): void {
    const sweepRole = scope.options.sweep
    const state = this.#hostStates.get(host)
    this.collectFailedStack(host, scope)
    if (sweepRole?.role !== 'count' || !state) return
    const { records, unwatched } = host.client.listCalls({})
    sweepRole.calls.set(this.#library, parseCallRecords(records, state.failable))
    sweepRole.elapsedMs += state.channel.elapsedMs
    sweepRole.hasCalledBack ||= state.channel.hasCalledBack
    if (unwatched.length > 0)
      sweepRole.incompleteReasons.add(
        `The calls of ${unwatched} cannot be intercepted, since it has text relocations. Compile it with -fPIC.`,
      )
    const operatorNewUser = !HAS_THUNKS && sweepRole.names.includes('new') && findOperatorNewUser(host.pid)
    if (operatorNewUser)
      sweepRole.incompleteReasons.add(
        `${operatorNewUser} calls operator new, which can be failed only on x86-64. Give "functions" without 'new' to sweep the rest.`,
      )
    this.#preresolveSymbols(state.original, host)
  }

  /** Resolves in `base` the symbols that the counting run used, so that later forks inherit the addresses. */
  #preresolveSymbols(base: Host, countingHost: Host): void {
    const { path } = this.#library.built
    for (const index of countingHost.symbols.listResolvedIndexes(path)) base.symbols.resolve(path, index)
  }

  /** Reads only the host's log, so `host` may have terminated. */
  collectFailedStack(host: Host, scope: Scope): void {
    const sweepRole = scope.isolation?.options.sweep
    if (sweepRole?.role === 'fail' && sweepRole.library === this.#library)
      sweepRole.failedStack ??= host.monitor?.takeMarkerStack('failed-call')
  }

  /**
   * Returns the descriptors that a check's scope leaks. If its body threw, JS may have had no chance to close them. But
   * if the fault was in the body's last call, a descriptor that this call opened is lost unless it is still reachable.
   */
  takeLeakedDescriptors(
    host: Host,
    scope: Scope,
    failed: boolean,
    baselineHost: Host | undefined,
  ): TrackedDescriptor[] {
    const failingCall = this.#hostStates.get(host)?.channel.failingLastCall
    if (failed && failingCall !== undefined) markReachableDescriptors(host, scope, baselineHost)
    const opened = (host.descriptors?.takeOpenedIn(scope) ?? []).map((descriptor) => addOpenStack(descriptor, host))
    if (!failed) return opened
    return opened.filter(
      ({ isReachable, stack }) =>
        failingCall !== undefined && !isReachable && decodeCallId(dropMockFrames(stack)) === failingCall,
    )
  }

  #getState(host: Host): SweepHostState {
    return this.#hostStates.get(host) as SweepHostState
  }

  /** A sweep fails the real function. So a mock still receives every call, and sees the fault if it forwards one. */
  #runWithMocksDisabled(host: Host, scope: Scope, watch: () => void): void {
    this.#library.mocks?.switchTo(host, undefined)
    watch()
    this.#library.mocks?.switchTo(host, scope)
  }

  #installInterposers(host: Host, { watches, allocators, foundAllocators }: SweepBase): void {
    const { channel, failable } = this.#getState(host)
    if (!HAS_THUNKS && (watches === 'io' || allocators.length > 0))
      throw new MemvetError('UNSUPPORTED', "Only on x86-64 can a sweep fail I/O, or a library's own allocator.")
    for (const name of allocators) requirePointerResult(this.#library.built.header, name)
    host.client.openSweeper({ path: buildSweepHelper() })
    this.#watchImports(host, [watches === 'io' ? 'io' : 'new', 'lookUp'])
    // Warm up Valgrind's translation cache in the base, so that each run need not translate this code again.
    this.#armFault(host, { countedFunctions: [], ordinal: 0, failureMode: 'short', persistentFunctions: [] })
    if (allocators.length === 0) return
    const patcher = new Patcher(host, buildPatcher())
    for (const { name, start, detour } of findAllocators(channel.pid, allocators)) {
      const number = failable.findIndex((entry) => entry.group === 'own' && entry.name === name)
      const makeThunk = (real: bigint): bigint =>
        host.client.watchAllocator({ function: number, address: start, real }).thunk
      patcher.write(start, patcher.prepareDetour(detour, start, makeThunk).patch, PROTECTION.code)
      foundAllocators.add(name)
    }
  }

  #watchImports(host: Host, groups: FailableFunction['group'][]): void {
    if (!HAS_THUNKS) return
    const imports = this.#getState(host).failable.flatMap((entry, number) =>
      entry.import && groups.includes(entry.group) ? { ...entry.import, function: number } : [],
    )
    // The body's direct calls to libc are not the library's calls, so resolve those addresses before interposing.
    const { path, header } = this.#library.built
    const symbols = new Set(imports.map(({ symbol }) => symbol))
    for (const [index, { name }] of header.symbols.entries()) if (symbols.has(name)) host.symbols.resolve(path, index)
    host.client.watchImports({ imports })
  }

  #startCounting(host: Host, scope: Scope, { withStacks, withExternalCalls }: CountingRun): void {
    if (withExternalCalls) this.#runWithMocksDisabled(host, scope, () => this.#watchImports(host, ['io', 'outside']))
    // The unwinder crashes at the false return address that ends a coroutine's stack.
    host.client.recordCalls({ withStacks: withStacks && !this.#library.built.switchesStacks })
  }

  #startFailingRun(host: Host, { failure, speculativeScopes }: FailingRun): void {
    const { ordinal, countedFunctions, persistentFunctions } = failure
    this.#armFault(host, failure)
    host.trace?.add({ kind: 'fail', ordinal, among: countedFunctions, persistent: persistentFunctions.length > 0 })
    // After a crash the run continues in a new host, which has no speculative runs.
    for (const scope of speculativeScopes.splice(0)) {
      const speculativeChannel = this.#getState(this.#library.enter(scope)).channel
      const run = scope.options.sweep as FailingRun
      this.#getState(host).channel.addSpeculativeRun(speculativeChannel, () => {
        run.hasDiverged = true
      })
    }
  }

  /** Configures which call `host` fails. No other code sends `failCall`. */
  #armFault(host: Host, { countedFunctions, ordinal, failureMode, persistentFunctions }: InjectedFault): void {
    const { failable } = this.#getState(host)
    const toFunctionMask = (names: readonly string[]): Buffer =>
      Buffer.from(failable.map(({ name }) => Number(names.includes(name))))
    const isShort = failureMode === 'short'
    const error = isShort ? 0 : constants.errno[failureMode]
    host.client.failCall({
      counted: toFunctionMask(countedFunctions),
      ordinal,
      error,
      isShort,
      lasting: toFunctionMask(persistentFunctions),
    })
  }
}

/** A descriptor that a mock opens with the real function is attributed to the call that reached the mock. */
function dropMockFrames(stack: RawFrame[]): RawFrame[] {
  return stack.slice(stack.findLastIndex((frame) => frame.function?.startsWith('memvet_mock_')) + 1)
}

/** If the checker does not track descriptors, uses the stack that an I/O sweep logged when `descriptor` was opened. */
function addOpenStack(descriptor: TrackedDescriptor, host: Host): TrackedDescriptor {
  if (descriptor.stack.length > 0) return descriptor
  return { ...descriptor, stack: host.monitor?.takeMarkerStack(`opened-${descriptor.number}`) ?? [] }
}
