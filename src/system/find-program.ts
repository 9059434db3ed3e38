import { accessSync, constants, statSync } from 'node:fs'
import { delimiter, join, resolve } from 'node:path'

function isExecutable(path: string): boolean {
  try {
    accessSync(path, constants.X_OK)
    return statSync(path).isFile()
  } catch {
    return false
  }
}

/** Runs on every `load`, so it imports no package. PATH directories that cannot be searched are skipped. */
export function findProgram(name: string): string | undefined {
  const directories = name.includes('/') ? [''] : (process.env.PATH ?? '').split(delimiter)
  const path = directories.map((directory) => join(directory, name)).find(isExecutable)
  return path && resolve(path)
}
