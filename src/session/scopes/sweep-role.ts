import type { constants } from 'node:os'
import type { RawFrame } from '../../findings/raw-finding.ts'
import type { Scope, ScopeParticipant } from './scope.ts'

/** The configuration that a sweep passes to the libraries in an isolated scope, and the results that they fill in. */

export type Errno = keyof typeof constants.errno

/** The call that fails in a run, and the calls that fail after it. */
export interface InjectedFault {
  /** The failed call is number `ordinal`, from 1, among the calls of these functions. */
  countedFunctions: readonly string[]
  ordinal: number
  /** An errno, or a read or a write of less than was asked for. */
  failureMode: Errno | 'short'
  /** After the failed call, every call of these functions fails. */
  persistentFunctions: readonly string[]
}

/** A failable call that was observed in the baseline run. */
export interface ObservedCall {
  name: string
  /** The errno of a failure that can persist. */
  error?: Errno
  canBeInterrupted: boolean
  canBeShort: boolean
  /** A hash of the call stack. Absent if the stack is unknown. */
  stack?: number
}

/** The processes that all runs are forked from. */
export interface SweepBase {
  role: 'base'
  watches: 'allocations' | 'io'
  /** The library's own allocator functions. */
  allocators: readonly string[]
  /** The `allocators` that some library defines. */
  foundAllocators: Set<string>
}

/** The baseline run, which counts calls and injects no fault. */
export interface CountingRun {
  role: 'count'
  /** The functions that the sweep fails. */
  names: readonly string[]
  withStacks: boolean
  /** Also records the calls that have effects outside the process. */
  withExternalCalls: boolean
  calls: Map<ScopeParticipant, ObservedCall[]>
  /** The total duration of the run's calls. */
  elapsedMs: number
  hasCalledBack: boolean
  /** Why some of the library's calls could not be observed. */
  incompleteReasons: Set<string>
  /** The functions for which a mock handled a call without calling the real function. */
  mockedFunctions: Set<string>
}

export interface FailingRun {
  role: 'fail'
  library: ScopeParticipant
  failure: InjectedFault
  /** Milliseconds for all of the run's calls together, in place of the library's timeout for each. */
  totalTimeoutMs?: number
  /** The next runs. Until this run's fault their calls are the same, and are executed speculatively in parallel. */
  speculativeScopes: Scope[]
  /** The stack of the failed call, once the fault has been injected. */
  failedStack?: RawFrame[]
  /** The run was speculative, and its body then made different calls. Its findings are invalid. */
  hasDiverged?: boolean
}

/** A run outside any sweep, in which no call is watched. */
export interface PlainRun {
  role: 'plain'
}

export type SweepRole = SweepBase | CountingRun | FailingRun | PlainRun
