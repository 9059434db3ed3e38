import { type BuildSpec, buildHelper } from '../build/build-helper.ts'
import { findCompiler } from '../build/toolchain.ts'
import type { RawFrame } from '../findings/raw-finding.ts'

/** The paths of the subreaper (`keeper`), the Valgrind launcher and the checker probe (`witness`). */
export type HelperPaths = Record<'keeper' | 'launcher' | 'witness', string>

export const LAUNCHER_NAME = 'memvet-launcher'
/** Named like Valgrind's own preloads, whose frames are omitted from findings. */
export const PRELOAD_PREFIX = 'vgpreload_memvet'

const PRELOAD_FLAGS = [
  '-shared',
  '-fPIC',
  '-nostdlib',
  '-fno-builtin',
  '-fno-stack-protector',
  // An exception may unwind through a wrapper, and Valgrind's macros clobber the frame pointer.
  '-fno-omit-frame-pointer',
  // Lazy binding takes kilobytes of stack, which a child of clone may not have.
  '-Wl,-z,initfirst,-z,now',
]
const HELPER_BUILD_SPECS: Record<keyof HelperPaths, BuildSpec> = {
  keeper: { product: 'memvet-keeper', args: ['program-keeper.c'] },
  launcher: { product: LAUNCHER_NAME, args: ['program-launcher.c', 'program-allocator.c'] },
  witness: { product: `${PRELOAD_PREFIX}.so`, args: ['program-witness.c', 'program-cpputest.c', ...PRELOAD_FLAGS] },
}

/** Builds each of `specs`, and returns the output paths under the same keys. */
export async function buildFromSpecs<Name extends string>(
  specs: Record<Name, BuildSpec>,
): Promise<Record<Name, string>> {
  const userCompiler = findCompiler()
  // A CC such as "gcc -fsanitize=address" or "gcc -m32" is meant for the user's code.
  const compiler = {
    ...userCompiler,
    leadingArgs: userCompiler.leadingArgs.filter((argument) => !/^-(fsanitize|static|m32)/.test(argument)),
  }
  const buildEntry = async ([name, spec]: [string, BuildSpec]): Promise<string[]> => [
    name,
    await buildHelper({ ...spec, args: ['-O1', ...spec.args] }, compiler),
  ]
  return Object.fromEntries(await Promise.all(Object.entries<BuildSpec>(specs).map(buildEntry)))
}

export function buildHelpers(): Promise<HelperPaths> {
  return buildFromSpecs(HELPER_BUILD_SPECS)
}

export function isPreloadFrame({ object }: RawFrame): boolean {
  return object?.includes(`/${PRELOAD_PREFIX}`) === true
}

/** A preload's wrapper frame lies between a function and its caller, where a suppression does not expect it. */
export function removePreloadFrames(stack: RawFrame[]): RawFrame[] {
  return stack.filter((frame) => !isPreloadFrame(frame))
}
