/** Compilation, and header declarations. */

export { isInBuildTree } from '../build/cache.ts'
export { getHomeDirectory } from '../build/cache-root.ts'
export { computeDigest, isFile } from '../build/file-stamps.ts'
export { type BuiltLibrary, buildInterface } from '../build/library.ts'
export { isLookedUp, mergeLookups, type PathLookups } from '../build/path-lookups.ts'
export { findCompiler, runCommand } from '../build/toolchain.ts'
export { findValgrindHeaders } from '../build/valgrind-headers.ts'
export { readSource } from '../header/comments.ts'
export type { ExportedSymbol } from '../library/bindings/binding-model.ts'
export { type CType, type FunctionType, formatDeclaration, isCharacter } from '../values/c-type.ts'
