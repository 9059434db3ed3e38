import type { BuiltLibrary } from '../../build/library.ts'
import type { OutputSink } from '../../forkserver/output-forwarder.ts'
import type { LoadOptions, Settings } from '../../options.ts'
import { Scope, type ScopeParticipant } from './scope.ts'

/** The settings that a test runner or the command line provides. */
export interface RunnerContext {
  /** The runner closes the libraries that a test file leaves open. */
  closesLibraries: boolean
  /** Added to every `load`. */
  defaults: LoadOptions
  /** Called after each build, whether or not it succeeds. */
  onBuild?(settings: Settings, result: PromiseSettledResult<BuiltLibrary>): void
  /** The scope for code that runs outside every other, such as a test file's top level. */
  ambientScope?: Scope
  /** The run directories of supervisors that another process owns, by launch key. */
  supervisors: Record<string, string>
  /** The directory for the libraries' coverage counters, if coverage is measured. */
  coverage?: string
  /** Present while a budget is being measured. Notified before a library's state changes, and before it closes. */
  heapObserver?: {
    beforeChange(library: ScopeParticipant, host: object): void
    beforeClose(library: ScopeParticipant): void
  }
  /** Receives the libraries' output. */
  print: OutputSink
}

let context: Readonly<RunnerContext> = {
  closesLibraries: false,
  defaults: {},
  supervisors: {},
  print: (stream, bytes) => void process[stream].write(bytes),
}

export function getRunnerContext(): Readonly<RunnerContext> {
  return context
}

export function configureRunner(changes: Partial<RunnerContext>): void {
  context = { ...context, ...changes }
}

export function getCurrentScope(): Scope | undefined {
  return Scope.getRunning() ?? context.ambientScope
}
