import { randomUUID } from 'node:crypto'
import { existsSync, linkSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { realProcess } from '../package.ts'
import { createRunDirectory } from '../system/run-directory.ts'

/** The directory to which all the processes of a run write their coverage data. */

const activeDirectories = new Set<string>()

function removeAllDirectories(): void {
  for (const directory of activeDirectories) removeCoverageDirectory(directory)
}

/** Creates an empty directory, so that no counts remain from another run. Removed at Node's exit at the latest. */
export function createCoverageDirectory(): string {
  if (activeDirectories.size === 0) realProcess.on('exit', removeAllDirectories)
  const directory = createRunDirectory()
  activeDirectories.add(directory)
  return directory
}

export function removeCoverageDirectory(directory: string): void {
  rmSync(directory, { recursive: true, force: true })
  activeDirectories.delete(directory)
  if (activeDirectories.size === 0) realProcess.off('exit', removeAllDirectories)
}

/** Creates `path` atomically. Among concurrent writers the first wins, and no reader sees a partial file. */
export function publishFile(path: string, content: string | Buffer): void {
  const temporaryPath = `${path}.${randomUUID()}`
  try {
    writeFileSync(temporaryPath, content)
    linkSync(temporaryPath, path)
  } catch (error) {
    // A worker's fixture can outlive the run, and so the coverage directory.
    if (!existsSync(path) && existsSync(dirname(path))) throw error
  } finally {
    rmSync(temporaryPath, { force: true })
  }
}

export function readPublishedFiles(directory: string, suffix: string): string[] {
  const names = readdirSync(directory).filter((name) => name.endsWith(suffix))
  return names.map((name) => readFileSync(join(directory, name), 'utf8'))
}
