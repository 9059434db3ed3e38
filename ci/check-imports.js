// Fails if a directory of src/ imports from one above it, statically or lazily. biome.json has the other import rules.
import { globSync, readdirSync, readFileSync } from 'node:fs'
import { dirname, join } from 'node:path'

/** From the top down. */
export const LAYERS = [
  'entries',
  'sclib',
  'repro',
  'debugger',
  'assertions',
  'faults',
  'library',
  'programs',
  'coverage',
  'runners',
  'session',
  'overlay',
  'report',
  'checkers',
  'findings',
  'build',
  'binary',
  'values',
  'forkserver',
  'header',
  'system',
]

/** A message for each directory that has no layer, and for each import of a higher layer. */
export function findImportViolations(sourceDirectory) {
  const unlisted = readdirSync(sourceDirectory, { withFileTypes: true })
    .filter((entry) => entry.isDirectory() && !LAYERS.includes(entry.name))
    .map(({ name }) => `src/${name} is not in LAYERS.`)
  const getLayerIndex = (file) => LAYERS.indexOf(file.split('/')[0])
  const upward = globSync('*/**/*.ts', { cwd: sourceDirectory }).flatMap((file) =>
    [...readFileSync(join(sourceDirectory, file), 'utf8').matchAll(/(?:from |import[ (]\s*)'(\.[^']+)'/g)]
      .map(([, specifier]) => join(dirname(file), specifier))
      .filter((imported) => imported.includes('/') && getLayerIndex(imported) < getLayerIndex(file))
      .map((imported) => `src/${file} imports src/${imported}, which is above it. Move that code down, or pass it in.`),
  )
  return [...unlisted, ...upward]
}

if (import.meta.main) {
  const violations = findImportViolations(join(import.meta.dirname, '../src'))
  for (const violation of violations) console.error(violation)
  process.exitCode = violations.length > 0 ? 1 : 0
}
