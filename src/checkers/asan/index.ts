import { join } from 'node:path'
import { buildHost, type HostBuildSpec } from '../../build/build-host.ts'
import { truncateOutput } from '../../build/compile-error.ts'
import { MemvetError } from '../../errors.ts'
import type { Settings } from '../../options.ts'
import type { Checker } from '../checker.ts'
import { getLoaderEnvironment } from '../loader-environment.ts'
import { FRAME_FORMAT } from './log-sections.ts'
import { AsanMonitor } from './monitor.ts'
import { assertBinutilsInstalled } from './symbolizer.ts'

const ASAN_RUNTIME_OPTIONS = [
  'halt_on_error=0',
  // Otherwise a second test with an error at the same line would appear clean.
  'suppress_equal_pcs=0',
  'detect_leaks=1',
  'leak_check_at_exit=0',
  'detect_stack_use_after_return=1',
  'alloc_dealloc_mismatch=1',
  'allocator_may_return_null=1',
  'handle_abort=1',
  'handle_sigill=1',
  'handle_sigtrap=1',
  'malloc_context_size=50',
  // ASan's chunk header precedes each block, where a short overrun of the previous block would corrupt it.
  'redzone=128',
  'symbolize=0',
  'print_legend=0',
  'print_summary=0',
  'color=never',
  `stack_trace_format='${FRAME_FORMAT}'`,
]

/** Prebuilt libraries and libc have no frame pointers. */
const UNWIND_BY_TABLES = ['fast_unwind_on_malloc=0']
/** The table-based unwinder crashes at the invalid return address that terminates a coroutine's stack. */
const UNWIND_BY_FRAME_POINTERS = ['fast_unwind_on_malloc=1', 'fast_unwind_on_fatal=1']

function createStartupError(output: string): MemvetError {
  let hint = 'Run "npx memvet doctor" to test it.'
  if (/ReserveShadowMemoryRange|ulimit -v/.test(output))
    hint = 'AddressSanitizer reserves terabytes of address space; remove the limit with: ulimit -v unlimited'
  else if (/DEADLYSIGNAL|Shadow memory range interleaves/.test(output))
    hint = 'Its shadow memory layout conflicts with the ASLR of this kernel; run: sudo sysctl vm.mmap_rnd_bits=28'
  else if (/does not come first/.test(output)) hint = 'Its runtime must be loaded first; unset LD_PRELOAD.'
  return new MemvetError(
    'CHECKER_FAILED',
    `AddressSanitizer stopped, or did not start, so nothing was checked. ${hint} Or use checker: 'memcheck'.\n${truncateOutput(output)}`.trim(),
  )
}

export async function prepareAsan(settings: Settings, buildSpec: HostBuildSpec): Promise<Checker> {
  const hostPath = await buildHost(buildSpec)
  assertBinutilsInstalled()
  return {
    createLaunchSpec(requirements) {
      const env = getLoaderEnvironment(settings, requirements)
      const hasOwnCoroutines = requirements.switchesStacks && settings.libraries.length === 0
      const options = [...ASAN_RUNTIME_OPTIONS, ...(hasOwnCoroutines ? UNWIND_BY_FRAME_POINTERS : UNWIND_BY_TABLES)]
      return {
        key: JSON.stringify([hostPath, env, options]),
        getCommand: (runDirectory) => ({
          file: hostPath,
          args: [runDirectory],
          env: { ...env, ...getSanitizerEnvironment(options, runDirectory) },
        }),
        explainFailure: createStartupError,
      }
    },
    // GLib's slice allocator would hide its blocks. GLib disables it automatically only under Valgrind.
    environment: { G_SLICE: 'always-malloc' },
    loadMonitorFactory: async () => (runDirectory, connection) => new AsanMonitor(runDirectory, connection),
  }
}

/** Overrides the user's sanitizer options, since they could disable checks. */
function getSanitizerEnvironment(options: string[], runDirectory: string): Record<string, string | undefined> {
  const path = join(runDirectory, 'log')
  const quotedLogPath = path.includes("'") ? `"${path}"` : `'${path}'`
  return {
    ASAN_OPTIONS: [...options, `log_path=${quotedLogPath}`].join(':'),
    LSAN_OPTIONS: 'report_objects=1',
    UBSAN_OPTIONS: undefined,
  }
}
