import { dirname } from 'node:path'
import { runInThisContext } from 'node:vm'

/** Node's own `process`. Jest gives each test file a copy, which never emits `exit`. */
export const realProcess: NodeJS.Process = runInThisContext('process')

// Jest replaces `node:module` too, with a `require` that cannot load ES modules such as execa.
const { createRequire } = realProcess.getBuiltinModule('node:module')

/** Loads a dependency at first use. Most runs need few dependencies, and each import slows every test file. */
export const requireLazily: NodeJS.Require = createRequire(import.meta.url)

export const packageRoot: string = dirname(requireLazily.resolve('memvet/package.json'))

export function getPackageVersion(): string {
  return (requireLazily('memvet/package.json') as { version: string }).version
}

/** A digest of memvet's code, defined at build time, so that one build never reads another's cache entries. */
declare const MEMVET_DIGEST: string

export function getPackageDigest(): string {
  return MEMVET_DIGEST
}

export function loadExeca(): typeof import('execa') {
  return requireLazily('execa')
}
