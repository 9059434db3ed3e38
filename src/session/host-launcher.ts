import { copyFileSync, mkdtempSync, rmSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { getTlsSize } from '../binary/elf.ts'
import { buildHost } from '../build/build-host.ts'
import type { BuiltLibrary } from '../build/library.ts'
import { ALLOCATION_FUNCTIONS } from '../build/link.ts'
import { type Checker, DEFAULT_PROCESS_REQUIREMENTS, type ProcessRequirements } from '../checkers/checker.ts'
import { getChecker } from '../checkers/descriptors.ts'
import type { RawFinding } from '../findings/raw-finding.ts'
import { InProcessChannel } from '../forkserver/in-process-channel.ts'
import type { OutputSink } from '../forkserver/output-forwarder.ts'
import { PipeChannel } from '../forkserver/pipe-channel.ts'
import { PreforkRequest } from '../forkserver/prefork.ts'
import type { Request } from '../forkserver/protocol.ts'
import { Supervisor } from '../forkserver/supervisor.ts'
import { toCString } from '../forkserver/wire.ts'
import { createOptionError, type Settings } from '../options.ts'
import { Host, type RunCallback } from './host.ts'
import { getRunnerContext } from './scopes/runner-context.ts'
import { StaticTlsError } from './symbol-resolver.ts'
import { LOAD_TIMEOUT_MARGIN_MS } from './unload.ts'

export interface ChildProgramResults {
  rawFindings: RawFinding[]
  incompleteReasons: string[]
}

/** Starts hosts for one library, under whichever checker. */
export interface HostLauncher {
  /** Starts a host with no library loaded. `getExecInterposer` returns the object to preload into child programs. */
  start(
    built: BuiltLibrary,
    runCallback: RunCallback,
    getExecInterposer?: (supervisorDirectory: string) => string,
  ): Host
  /** Returns the results of the project's programs that the library has started since the previous call. */
  readChildPrograms?(until: 'idle' | 'ended'): ChildProgramResults[]
  open(built: BuiltLibrary, host: Host): void
  /** Adjusts the settings for an `error` from `open`. Returns whether a new host should now avoid that error. */
  adaptToLoadError(error: unknown): boolean
  /**
   * Call when the library closes. The next test file is likely to load it, and a core is idle while that file starts.
   */
  preforkNextHost(): void
  /** Call when the first host has started, or never will. */
  release(): void
  /** Called with the checker's findings for a host that terminated. */
  onTermination?(rawFindings: RawFinding[]): void
  /** Called whenever all of the library's hosts have been closed. */
  onClosed?(): void
}

export async function prepareLauncher(settings: Settings): Promise<HostLauncher> {
  const descriptor = getChecker(settings)
  const checker = await descriptor.prepare?.(settings)
  return checker
    ? createCheckerLauncher(settings, checker)
    : createInProcessLauncher(settings, await buildHost(descriptor.hostBuildSpec))
}

function createOpenRequest(built: BuiltLibrary, path: string): Request<'openLibrary'> {
  // A mock replaces only the sources' own calls to libc.
  const excludedSymbols = [...ALLOCATION_FUNCTIONS, ...built.inputs.implemented]
  return { path, spared: Buffer.from(excludedSymbols.map((name) => `${name}\0`).join('')) }
}

function openLibrary(built: BuiltLibrary, host: Host, file: string, { timeout }: Settings): void {
  host.symbols.openLibrary(built.path, createOpenRequest(built, file), timeout + LOAD_TIMEOUT_MARGIN_MS)
}

async function createCheckerLauncher(settings: Settings, checker: Checker): Promise<HostLauncher> {
  const acquireSupervisor = (needs: ProcessRequirements): Supervisor =>
    Supervisor.acquire(checker.createLaunchSpec(needs), getRunnerContext().supervisors)
  // The checker starts now, while the library is still being built.
  const supervisor = acquireSupervisor(DEFAULT_PROCESS_REQUIREMENTS)
  /** The objects that need static TLS space to be reserved at process start. */
  const staticTlsObjects = new Set<string>()
  const makeMonitor = await checker.loadMonitorFactory()
  let lastStart: { supervisor: Supervisor; preforkRequest: PreforkRequest } | undefined
  return {
    start(built, runCallback, getExecInterposer) {
      const staticTls = [...staticTlsObjects].reduce((total, object) => total + getTlsSize(object), 0)
      lastStart = {
        supervisor: acquireSupervisor({ staticTlsBytes: staticTls, switchesStacks: built.switchesStacks }),
        preforkRequest: new PreforkRequest(settings.cwd, createOpenRequest(built, built.path)),
      }
      const print: OutputSink = (stream, bytes) => getRunnerContext().print(stream, bytes)
      const host = new Host(PipeChannel.open(lastStart.supervisor, print, lastStart.preforkRequest), runCallback, {
        makeMonitor,
      })
      const environment = { ...checker.environment, ...process.env, ...settings.env }
      if (getExecInterposer) {
        const inherited = environment.LD_PRELOAD ?? []
        environment.LD_PRELOAD = [inherited, getExecInterposer(lastStart.supervisor.directory)].flat().join(':')
      }
      const variables = Object.entries(environment)
      const lines = variables.flatMap(([name, value]) => (value === undefined ? [] : `${name}=${value}`))
      host.client.configure({ folder: settings.cwd, environment: toCString(lines.join('\0')) })
      return host
    },
    open: (built, host) => openLibrary(built, host, built.path, settings),
    adaptToLoadError(error) {
      if (!(error instanceof StaticTlsError) || staticTlsObjects.has(error.object)) return false
      staticTlsObjects.add(error.object)
      return true
    },
    preforkNextHost() {
      if (lastStart?.supervisor.isAdopted && lastStart.supervisor.isAlive)
        lastStart.preforkRequest.preforkHost(lastStart.supervisor)
    },
    release: () => supervisor.release(),
  }
}

function createInProcessLauncher(settings: Settings, hostPath: string): HostLauncher {
  if (Object.keys(settings.env).length > 0 || settings.cwd !== process.cwd()) {
    throw createOptionError(
      `With checker: 'none' the library runs inside Node, so "env" and "cwd" cannot be its own. Set them on Node, or use another checker.`,
    )
  }
  return {
    start: (_, runCallback) => new Host(new InProcessChannel(hostPath), runCallback, {}),
    open(built, host) {
      // The loader would share one file's globals between every load in this process.
      const directory = mkdtempSync(join(dirname(built.path), 'copy-'))
      const file = join(directory, 'library.so')
      try {
        copyFileSync(built.path, file)
        openLibrary(built, host, file, settings)
      } finally {
        rmSync(directory, { recursive: true })
      }
    },
    adaptToLoadError: () => false,
    preforkNextHost() {},
    release() {},
  }
}
