import { join } from 'node:path'
import { buildHost, buildInitHook, type HostBuildSpec } from '../../build/build-host.ts'
import { registerWithDebugger } from '../../debugger-ipc.ts'
import type { Settings } from '../../options.ts'
import type { Checker } from '../checker.ts'
import { getLoaderEnvironment } from '../loader-environment.ts'
import { createStartupError } from './diagnose.ts'
import { assertNoReservedFlags, findValgrind, getCheckFlags, MAX_STACK_FRAME_FLAG } from './valgrind.ts'

const HOST_FLAGS = [
  // Not --log-file, which a traced child would truncate at startup.
  '--log-fd=2',
  // Required for `v.info all_errors` to list anything.
  '--show-error-list=yes',
  '--show-leak-kinds=none',
  '--errors-for-leak-kinds=none',
  '--run-libc-freeres=no',
  '--run-cxx-freeres=no',
]

export async function prepareMemcheck(settings: Settings, buildSpec: HostBuildSpec): Promise<Checker> {
  const { valgrindArgs, suppressions, origins } = settings
  assertNoReservedFlags(valgrindArgs)
  const valgrindPath = findValgrind()
  const hostPath = await buildHost(buildSpec)
  const trampolinePath = suppressions.length > 0 ? await buildInitHook() : undefined
  return {
    createLaunchSpec(requirements) {
      const env = getLoaderEnvironment(settings, requirements)
      const flags = [
        ...getCheckFlags(origins),
        ...HOST_FLAGS,
        ...(requirements.switchesStacks ? [] : [MAX_STACK_FRAME_FLAG]),
        ...valgrindArgs,
      ]
      return {
        key: JSON.stringify([valgrindPath, hostPath, flags, env]),
        getCommand: (runDirectory) => ({
          file: valgrindPath,
          args: [formatXmlFileFlag(runDirectory), ...registerWithDebugger(flags, runDirectory), hostPath, runDirectory],
          env,
        }),
        explainFailure: createStartupError,
      }
    },
    environment: {},
    async loadMonitorFactory() {
      const { MemcheckMonitor } = await import('./monitor.ts')
      return (runDirectory, connection) => new MemcheckMonitor(runDirectory, connection, trampolinePath)
    },
  }
}

/** The sequence number `%n` differs before and after an `exec`, so neither log overwrites the other. */
function formatXmlFileFlag(runDirectory: string): string {
  return `--xml-file=${join(runDirectory, 'xml').replaceAll('%', '%%')}.%p.%n`
}
