import type { BuiltLibrary } from '../../build/library.ts'
import type { Finding } from '../../findings/finding.ts'
import type { HostClient } from '../../forkserver/client.ts'
import type { CallbackReturn, Reply } from '../../forkserver/protocol.ts'
import type { Settings } from '../../options.ts'
import type { CType, FunctionType } from '../../values/c-type.ts'
import type { MacroArgument } from '../../values/macro-arguments.ts'
import type { EncodedBlock, EncodedValue, NativeBytes, UninitialisedValue } from '../../values/memory-access.ts'
import type { Scope } from '../scopes/scope.ts'
import type { RootSet } from './root-set.ts'

/** The interface for recording a host's events. Its implementation in src/repro/ is loaded on demand. */

/** The target of a call, as C would name it. */
export interface CallTarget {
  name: string
  type: FunctionType
  /** The call goes through a pointer, so `name` is not an identifier. */
  isIndirect?: boolean
  /** For a function-like macro: all its arguments, and whether it may assign to one. */
  macro?: { args: Pick<MacroArgument, 'text' | 'isLvalue'>[]; assigns: boolean }
}

/** A pointer as JS received it, before any arithmetic. `serial` is that of the preceding event. */
export interface Provenance {
  address: bigint
  serial: number
}

/** `start` is the serial of the call or callback that an event ends. */
export type TraceEvent =
  | {
      kind: 'call'
      called: CallTarget
      address: bigint
      /** Absent unless JS has set it since the last call. */
      errno: number | undefined
      types: CType[]
      offsets: number[]
      frame: EncodedValue
      blocks: EncodedBlock[]
    }
  /** `form` is one of `RESULT`. */
  | { kind: 'return'; start: number; reply: Reply<'call'>; form: number }
  /** This address stands for a JS function. */
  | { kind: 'stub'; address: bigint; name: string; type: FunctionType }
  | { kind: 'callback'; stub: bigint; frame: NativeBytes }
  | { kind: 'answer'; start: number; answer: CallbackReturn; errno: number | undefined }
  /**
   * Of the calls to the functions `among`, the one with this number from here on fails, and with `persistent` so do all
   * after it. Without `among`, those are libc's allocation functions. C++'s operator is named `new`.
   */
  | { kind: 'fail'; ordinal: number; persistent?: boolean; among?: readonly string[] }
  /** JS is about to use this address. */
  | { kind: 'pointer'; address: bigint; from: Provenance }
  | { kind: 'allocate'; address: bigint; size: number; type: CType }
  | { kind: 'write'; address: bigint; image: EncodedValue | EncodedBlock }
  /** `bytes` is null if the memory was invalid. */
  | { kind: 'read'; address: bigint; size: number; type: CType | undefined; bytes: Buffer | null }
  | { kind: 'bad-text'; address: bigint; unit: number }
  /** JS has read an uninitialised value: in memory, or in a copy that it received earlier. */
  | { kind: 'unset'; where?: { address: bigint; size: number }; value?: UninitialisedValue }

export interface TracedHost {
  readonly activeScope: Scope | undefined
  readonly rootSet: RootSet
}

export interface TracedLibrary {
  readonly built: BuiltLibrary
  readonly settings: Settings
}

/** The events of one host, including those that it inherited at its fork. */
export interface Trace {
  /** The serial number of the last event. */
  readonly serial: number
  /** Returns the event's serial. */
  add(event: TraceEvent): number
  /** Records that the current scope does something that a C program cannot replay. `reason` is a whole sentence. */
  markUnreplayable(reason: string): void
  /** Records that the events so far caused `findings`. */
  recordFindings(findings: Finding[], library: TracedLibrary): void
  /** A client that also records the requests which need no types: frees, and look-ups of symbols. */
  wrapClient(client: HostClient): HostClient
  cloneForFork(host: TracedHost, pid: number): Trace
}

type TraceFactory = (host: TracedHost, pid: number) => Trace

let start: TraceFactory | undefined

/** Every host that starts from now on gets a trace. */
export function enableTracing(startTrace: TraceFactory): void {
  start = startTrace
}

export function createTrace(host: TracedHost, pid: number): Trace | undefined {
  return start?.(host, pid)
}

export function isTracing(): boolean {
  return start !== undefined
}
