import type { HostBuildSpec } from '../build/build-host.ts'
import type { BuiltLibrary } from '../build/library.ts'
import type { HeapSnapshot, RawFinding, RawFrame } from '../findings/raw-finding.ts'
import type { HostTermination } from '../forkserver/channel.ts'
import type { HostClient } from '../forkserver/client.ts'
import type { Reply } from '../forkserver/protocol.ts'
import type { SupervisorLaunchSpec } from '../forkserver/supervisor.ts'
import type { LeakKind, Settings } from '../options.ts'
import type { ChildLogs } from './child-logs.ts'

/** The interface of one checker to the rest of memvet. A descriptor imports quickly; `prepare` loads the rest. */
export interface CheckerDescriptor {
  /** The flags for compiling `sources` and `code`. */
  cflags: string[]
  hostBuildSpec: HostBuildSpec
  /** The leak kinds that the checker can detect. */
  leakKinds: LeakKind[]
  /** Whether gdb can stop at the checker's errors. */
  supportsGdb?: boolean
  /** Programs needed besides the compiler, for `doctor`. `findPath` throws with a hint if one is missing. */
  requiredPrograms: { name: string; findPath(): string }[]
  /** Builds the checker's host. Absent if nothing is checked, and the host runs inside Node. */
  prepare?(settings: Settings): Promise<Checker>
}

/** A library's requirements on its process, which can be configured only when the checker starts. */
export interface ProcessRequirements {
  /** Bytes of static TLS for initial-exec variables, beyond the loader's default reserve. */
  staticTlsBytes: number
  /** The library switches between stacks that are not registered with the checker. */
  switchesStacks: boolean
}

export const DEFAULT_PROCESS_REQUIREMENTS: ProcessRequirements = { staticTlsBytes: 0, switchesStacks: false }

export interface Checker {
  createLaunchSpec(requirements: ProcessRequirements): SupervisorLaunchSpec
  /** Additions to the library's environment, unless the user sets them. */
  environment: Record<string, string>
  /** Loads the log parsers separately, so that the checker's startup does not wait for them. */
  loadMonitorFactory(): Promise<MonitorFactory>
}

/** `logDirectory` is where the checker writes its logs. */
export type MonitorFactory = (logDirectory: string, connection: HostConnection) => Monitor

/** A monitor's connection to its host. */
export interface HostConnection {
  pid: number
  /** This client does not check replies for errors, so it can be used while errors are being read. */
  client: HostClient
  /** Runs a leak check in `mode`, one of the protocol's leak check modes. */
  runLeakCheck(mode: number, roots: readonly bigint[]): Reply<'census'>
}

export interface CheckerLimitation {
  message: string
  /** Errors may go undetected, so the result is incomplete. Otherwise findings only lack detail. */
  isUnchecked: boolean
}

/** Reads a checker's log of one host. Its methods throw if the log does not match the host's counts. */
export interface Monitor {
  readonly childLogs: ChildLogs
  /** Called before each call that is not nested in another. */
  beforeCall(name: string): void
  /** Returns the errors since the previous call. `totalErrorCount` is the host's cumulative count. */
  takeErrors(totalErrorCount: number): RawFinding[]
  /** Returns every block lost so far. Returns the same object as before if nothing changed. */
  findLostBlocks(roots: readonly bigint[]): HeapSnapshot
  /** Returns the blocks reachable only through interior pointers. Call directly after `findLostBlocks`. */
  findPossiblyLostBlocks(roots: readonly bigint[]): HeapSnapshot
  findAllBlocks(roots: readonly bigint[]): HeapSnapshot
  /** Removes and returns the stack that the host logged under `label`. */
  takeMarkerStack(label: 'here' | 'failed-call' | `opened-${number}`): RawFrame[] | undefined
  /** Returns the stack at which each open descriptor was opened. */
  getDescriptorStacks(): Map<number, RawFrame[]>
  /** Returns the innermost frame at a code address. */
  symbolizeAddress(address: bigint): RawFrame | undefined
  /** Returns the frames at each code address: several where calls were inlined. */
  symbolizeAddresses(addresses: bigint[]): RawFrame[][]
  /** Makes the checker abort now, rather than during a later test, if a wild write has corrupted its heap. */
  verifyHeap(): void
  /** Returns the pending findings, then one for `termination`. Throws if the library did not cause the termination. */
  readCrashFindings(termination: HostTermination): RawFinding[]
  /** Returns what the checker cannot detect or describe in the library that was just opened. */
  findLimitations(builtLibrary: BuiltLibrary): CheckerLimitation[]
  createForkMonitor(connection: HostConnection): Monitor
  close(): void
}
