import type { BuildSpec } from '../../build/build-helper.ts'
import { EXEC_INTERPOSER_SPEC } from '../../build/exec-interposer.ts'
import type { LeakKind } from '../../options.ts'
import { buildFromSpecs, PRELOAD_PREFIX } from '../helper-binaries.ts'

export interface PreloadPaths {
  /** The exec interposer (worker/program-gate.c). */
  gate: string
  /** The wrappers that mark case boundaries (worker/cases.h). */
  cases: string
}

const CASES_MODULES = [
  'descriptors',
  'holders',
  'errors',
  'support',
  'peek',
  'unity',
  'cmocka',
  'check',
  'gtest',
  'catch2',
  'doctest',
  'named',
]
/** An exception has to unwind through the wrappers, and Valgrind's macros use the frame pointer without saving it. */
export const WRAPPER_FLAGS: string[] = [
  '-shared',
  '-fPIC',
  '-fvisibility=hidden',
  '-fexceptions',
  '-fno-omit-frame-pointer',
  '-Wl,-z,now',
]

/** Each preload has a soname, since Valgrind treats an object with none as part of the main executable. */
const PRELOAD_BUILD_SPECS: Record<keyof PreloadPaths, BuildSpec> = {
  gate: EXEC_INTERPOSER_SPEC,
  cases: {
    product: `${PRELOAD_PREFIX}_cases.so`,
    args: [
      'cases.c',
      ...CASES_MODULES.map((moduleName) => `cases-${moduleName}.c`),
      ...WRAPPER_FLAGS,
      '-pthread',
      '-Wl,-soname,memvet-cases',
    ],
  },
}

export function buildPreloads(leakKinds: readonly LeakKind[] = []): Promise<PreloadPaths> {
  // The preload changes Valgrind's --show-reachable, and cannot read the value to restore.
  const defines = leakKinds.includes('reachable') ? ['-DREPORTS_REACHABLE=1'] : []
  return buildFromSpecs({
    ...PRELOAD_BUILD_SPECS,
    cases: { ...PRELOAD_BUILD_SPECS.cases, args: [...PRELOAD_BUILD_SPECS.cases.args, ...defines] },
  })
}
