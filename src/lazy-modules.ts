import { join } from 'node:path'
import { MemvetError } from './errors.ts'
import { packageRoot, realProcess, requireLazily } from './package.ts'

/** Modules that most test files never need, and that synchronous functions load at first use. */

// biome-ignore-start lint/style/noRestrictedImports: these imports run only after every directory has been loaded
/** Each module is an entry point in ci/build.js. */
const LAZY_MODULES = {
  'library/mocks/index': () => import('./library/mocks/index.ts'),
  'assertions/sweeps': () => import('./assertions/sweeps.ts'),
}
// biome-ignore-end lint/style/noRestrictedImports: the rest of this file is below every directory

type LazyModuleName = keyof typeof LAZY_MODULES
type LazyModule<Name extends LazyModuleName> = Awaited<ReturnType<(typeof LAZY_MODULES)[Name]>>

const loadedModules = new Map<string, unknown>()

/** Where Vite or Jest evaluates memvet's modules, Node's `require` would load a second instance of each. */
function canRequire(): boolean {
  // @ts-expect-error Vite defines import.meta.env.
  return !import.meta.env && process === realProcess
}

/** Imports the lazy modules if `require` is unusable. `load` calls this, since none is needed before a library. */
export async function preloadLazyModules(): Promise<void> {
  if (canRequire()) return
  for (const [name, importModule] of Object.entries(LAZY_MODULES)) loadedModules.set(name, await importModule())
}

export function requireLazyModule<Name extends LazyModuleName>(name: Name): LazyModule<Name> {
  if (!loadedModules.has(name) && canRequire())
    loadedModules.set(name, requireLazily(join(packageRoot, `dist/src/${name}.js`)))
  if (loadedModules.has(name)) return loadedModules.get(name) as LazyModule<Name>
  throw new MemvetError('NOT_CHECKED', 'No library has been loaded. Load the library first, outside the body.')
}
