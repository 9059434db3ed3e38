import {
  appendFileSync,
  copyFileSync,
  existsSync,
  globSync,
  mkdirSync,
  readFileSync,
  renameSync,
  rmSync,
} from 'node:fs'
import { dirname, join } from 'node:path'
import { computeDigest, isFile } from '../file-stamps.ts'
import type { BuildTree } from './build-tree.ts'
import { isCodeFile } from './detect-build-system.ts'
import { buildSandbox, type PathAccess, UPPER_LAYER_NAME } from './sandbox.ts'

/** The files that a build generates, which memvet's own compilations must read as the build did. */

/** The original paths of the code that the build wrote or removed outside its build directory. */
export function findWrittenCode(accesses: Map<string, PathAccess>): string[] {
  const written = [...accesses].filter(
    ([path, { isWritten, isIncluded }]) => isWritten && (isIncluded || isCodeFile(path)),
  )
  return written.map(([path]) => path).sort()
}

export function findHeadersInBuildDirectory({ buildDirectory }: BuildTree): string[] {
  const headers = globSync('**/*.{h,inc}', { cwd: buildDirectory, exclude: ['**/CMakeFiles', 'meson-private'] })
  return headers.map((path) => join(buildDirectory, path))
}

/**
 * The user may have an outdated version of a generated file, and no compiler flag can hide one that is beside its
 * includer. Returns a command prefix that makes a compiler read the build's versions, or [] if none is outdated.
 */
export async function buildSubstitutingLauncher(tree: BuildTree, writtenPaths: string[]): Promise<string[]> {
  const digestContent = (path: string): string | undefined =>
    isFile(path) ? computeDigest(readFileSync(path)) : undefined
  const outdated = writtenPaths
    .filter(isFile)
    .map((path) => ({ path, digest: digestContent(tree.copyRoot + path) }))
    .filter(({ path, digest }) => digestContent(path) !== digest)
  if (outdated.length === 0) return []
  // The name becomes part of the compiler's identity, so other content gives other cache entries.
  const directory = join(tree.directory, `generated-${computeDigest(JSON.stringify(outdated))}`)
  if (!existsSync(directory)) {
    const temporaryDirectory = join(tree.directory, 'generated-draft')
    rmSync(temporaryDirectory, { recursive: true, force: true })
    for (const { path, digest } of outdated) {
      mkdirSync(join(temporaryDirectory, UPPER_LAYER_NAME, dirname(path)), { recursive: true })
      if (digest) copyFileSync(tree.copyRoot + path, join(temporaryDirectory, UPPER_LAYER_NAME, path))
      else appendFileSync(join(temporaryDirectory, 'whiteouts'), `${path}\0`)
    }
    renameSync(temporaryDirectory, directory)
  }
  return buildSandbox('compile', directory)
}
