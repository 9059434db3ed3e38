import type { BuildSpec } from './build-helper.ts'

/** The exec interposer's sources that are also linked into a host. */
export const EXEC_INTERPOSER_FILES: string[] = ['program-exec', 'program-ownership', 'program-records']

/** worker/program-gate.h documents the exec interposer. */
export const EXEC_INTERPOSER_SPEC: BuildSpec = {
  product: 'vgpreload_memvet_gate.so',
  args: [
    ...['program-gate', 'program-libraries', ...EXEC_INTERPOSER_FILES].map((name) => `${name}.c`),
    ...['-shared', '-fPIC', '-fvisibility=hidden', '-ldl'],
    // The `dlopen` interposer must leave no stack frame.
    '-foptimize-sibling-calls',
    // Lazy binding takes kilobytes of stack.
    '-Wl,-z,initfirst,-z,now',
    // Valgrind treats an object with no soname as part of the main executable.
    '-Wl,-soname,memvet-gate',
  ],
}
