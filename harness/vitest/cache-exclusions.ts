import { relative, resolve } from 'node:path'

/** vitest must ignore a build cache inside the project, since it holds project copies and outward symlinks. */

export function getCacheDirectories(): string[] {
  const { MEMVET_CACHE } = process.env
  return MEMVET_CACHE ? [resolve(MEMVET_CACHE)] : []
}

export function getCacheGlobs(root: string): string[] {
  const relativePaths = getCacheDirectories().map((cache) => relative(root, cache))
  return relativePaths
    .filter((path) => path && !path.startsWith('..'))
    .map((path) => `${path.replace(/[^\w/.-]/g, '\\$&')}/**`)
}
