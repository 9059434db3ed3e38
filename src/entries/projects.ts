/** Project information from the build system, for `init` and for test selection. */

export { readExecutable } from '../binary/elf-program.ts'
export { CompileCommands } from '../build/compile-commands.ts'
export { type CompilerFlag, filterHeaderFlags, parseCompilerFlags } from '../build/compiler-flags.ts'
export { DEBUG_FLAGS } from '../build/inputs.ts'
export type { LibraryTarget, ProjectOutline } from '../build/project/build-system.ts'
export { getMainTargets } from '../build/project/choose-target.ts'
export { detectBuildSystems, isBuildDirectory, SYSTEM_LABELS } from '../build/project/detect-build-system.ts'
export { inspectProject } from '../build/project/index.ts'
export { buildSandbox, UPPER_LAYER_NAME } from '../build/project/sandbox.ts'
export { syncSourceCopy } from '../build/project/source-copy.ts'
export type { BuildSystemName, ProjectOptions } from '../options.ts'
export { splitShellWords } from '../split-flags.ts'
