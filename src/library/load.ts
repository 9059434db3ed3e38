import { canStartPrograms } from '../build/exec-imports.ts'
import { isMemoryChecker } from '../checkers/descriptors.ts'
import { debuggerIpcDirectory } from '../debugger-ipc.ts'
import { wrapSystemError } from '../errors.ts'
import { readSuppressions } from '../findings/suppressions.ts'
import type { CallbackReturn } from '../forkserver/protocol.ts'
import { preloadLazyModules } from '../lazy-modules.ts'
import { LOAD_RULES, type LoadOptions, mergeOptions, type Settings, toSettings, validateOptions } from '../options.ts'
import { installVitestLeakHook } from '../runners/bare-vitest.ts'
import { installJestLeakHook } from '../runners/jest.ts'
import { buildForChecker } from '../session/build.ts'
import { prepareLauncher } from '../session/host-launcher.ts'
import { trackSession } from '../session/open-sessions.ts'
import { getRunnerContext } from '../session/scopes/runner-context.ts'
import { Session } from '../session/session.ts'
import { bindLibrary } from './bind.ts'
import { type BindingModel, createBindingModel } from './bindings/binding-model.ts'
import { LibraryMemory } from './calls/library-memory.ts'
import type { Library, Untyped } from './types.ts'

export interface LoadedLibrary {
  library: Library
  session: Session
  memory: LibraryMemory
  bindingModel: BindingModel
}

export function resolveSettings(options: LoadOptions): Settings {
  validateOptions(options, LOAD_RULES)
  return toSettings(mergeOptions(getRunnerContext().defaults, options))
}

export async function loadSession(settings: Settings): Promise<LoadedLibrary> {
  const context = getRunnerContext()
  if (!context.closesLibraries) installVitestLeakHook()
  installJestLeakHook()
  await preloadLazyModules()
  const suppressions = settings.suppressions.flatMap(readSuppressions)
  const debugging = debuggerIpcDirectory
    ? new (await import('../session/debugger-client.ts')).DebuggerClient(debuggerIpcDirectory, settings, suppressions)
    : undefined
  const [buildResult, launcherResult] = await Promise.allSettled([buildForChecker(settings), prepareLauncher(settings)])
  try {
    context.onBuild?.(settings, buildResult)
    if (buildResult.status === 'rejected') throw buildResult.reason
    if (launcherResult.status === 'rejected') throw launcherResult.reason
    const hasCoverage = context.coverage || buildResult.value.hasCounters
    const coverageModule = hasCoverage ? await import('../coverage/libraries.ts') : undefined
    const startsPrograms = isMemoryChecker(settings.checker) && canStartPrograms(buildResult.value)
    const childPrograms = startsPrograms ? await import('../programs/child-programs.ts') : undefined
    const launcher =
      (await childPrograms?.addChildProgramChecking(launcherResult.value, buildResult.value, settings)) ??
      launcherResult.value
    const session = new Session({
      built: buildResult.value,
      settings,
      launcher: (await coverageModule?.addCoverageToLauncher(launcher, buildResult.value, settings)) ?? launcher,
      suppressions,
      debuggerClient: debugging,
      runCallback: (host, callback): CallbackReturn => memory.callbackRunner.run(host, callback),
      onStart: trackSession,
    })
    const bindingModel = createBindingModel(session.built, settings)
    const memory = new LibraryMemory(session, bindingModel.types)
    const library = bindLibrary(memory, bindingModel)
    session.start()
    return { library, session, memory, bindingModel }
  } finally {
    if (launcherResult.status === 'fulfilled') launcherResult.value.release()
  }
}

/**
 * Builds what is needed, starts the library under the checker, and returns its functions, constants and
 * globals. Calls are synchronous. `T` is the module type that `memvet types` wrote for the header.
 */
export async function load<T = Record<string, Untyped>>(options: LoadOptions): Promise<Library<T>> {
  try {
    return (await loadSession(resolveSettings(options))).library as Library<T>
  } catch (error) {
    throw wrapSystemError(error)
  }
}
