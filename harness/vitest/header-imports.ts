import { readFileSync } from 'node:fs'
import { dirname, resolve } from 'node:path'
import { isFile } from '../../src/entries/builds.ts'

const RELATIVE_IMPORT =
  /^(?![ \t]*(?:\/\/|\*|import type\b)).*?\b(?:from|import)\s*\(?\s*['"`](\.\.?\/[^'"`\n]+)['"`]/gm
const SCRIPT_FILE = /\.[cm]?[jt]sx?$/
const MODULE_SUFFIXES = ['', '.ts', '.js', '.mts', '.mjs', '/index.ts', '/index.js']

function resolveModulePath(path: string): string | undefined {
  // TypeScript's imports name the file that it would emit.
  return [...MODULE_SUFFIXES.map((suffix) => path + suffix), path.replace(/js(x?)$/, 'ts$1')].find(isFile)
}

/** Statically finds the headers that `testFile` and its local modules import by relative path. */
export function findImportedHeaders(testFile: string): string[] {
  const files = new Set([testFile])
  // A Set's iterator also visits elements that are added during iteration.
  for (const file of files) {
    if (!SCRIPT_FILE.test(file) || file.includes('/node_modules/')) continue
    for (const statement of readFileSync(file, 'utf8').split(';')) {
      for (const [, path] of statement.matchAll(RELATIVE_IMPORT)) {
        const modulePath = resolveModulePath(resolve(dirname(file), path as string))
        if (modulePath) files.add(modulePath)
      }
    }
  }
  return [...files].filter((file) => file.endsWith('.h'))
}
