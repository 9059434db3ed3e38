import { resolve } from 'node:path'
import { hasGcdaPath } from '../build/coverage-detection.ts'
import { loadExeca } from '../package.ts'
import { findProgram } from '../system/find-program.ts'

/** Returns the shared objects that the dynamic loader loads for `files` and that are instrumented for coverage. */
export async function findInstrumentedDependencies(
  files: string[],
  env: NodeJS.ProcessEnv,
  cwd: string,
): Promise<string[]> {
  const ldd = findProgram('ldd')
  if (!ldd || files.length === 0) return []
  const { stdout } = await loadExeca().execa(ldd, files, { cwd, env, extendEnv: false, reject: false })
  const paths = [...stdout.matchAll(/^\t(?:.* => )?(.*\/.*) \(0x[\da-f]+\)$/gm)].map(([, path = '']) =>
    resolve(cwd, path),
  )
  return [...new Set(paths)].filter(hasGcdaPath)
}
