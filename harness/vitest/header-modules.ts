import { existsSync } from 'node:fs'
import { LOADER_KEY } from './header-loader-key.ts'

export const SOURCE_QUERY = '?memvet-source'

/** Files that JS may import. C++ files match so that they are rejected with a hint, not loaded as empty modules. */
export function isHeader(id: string): boolean {
  return /\.(h|c|hh|hpp|hxx|cc|cpp|cxx)$/.test(id)
}

export function isNativeFile(id: string): boolean {
  return id.endsWith(SOURCE_QUERY) || /\.(inc|def|supp|a|o|so(\.\d+)*)$/.test(id)
}

/**
 * Generates the module for an imported header. The module defines its exports at run time from the current library,
 * so a cached copy of the code is never stale, and globals are live bindings.
 */
export function generateHeaderModule(header: string, inputs: string[]): string {
  const dependencies = inputs.filter(
    (path) => path !== header && (isHeader(path) || isNativeFile(path)) && !/[?#]/.test(path) && existsSync(path),
  )
  return [
    `await globalThis[Symbol.for('${LOADER_KEY}')](${JSON.stringify(header)}, __vite_ssr_exports__)`,
    // Never called. The imports declare the module's dependencies to watch mode and `vitest related`.
    `void (() => [${dependencies.map((path) => `import(${JSON.stringify(path)})`).join(', ')}])`,
    'export {}',
  ].join('\n')
}
