import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import type { LogFilter } from '../report/report-builder.ts'

/** Reads the IPC messages that src/debugger-ipc.ts lists. */

export interface WatchedRun {
  directory: string
  /** Absent for a supervisor, since each of its libraries has its own filter. */
  filter?: LogFilter
}

export function readIpcMessage<T>(directory: string, name: string): T | undefined {
  const path = join(directory, name)
  return existsSync(path) ? (JSON.parse(readFileSync(path, 'utf8')) as T) : undefined
}

/** Returns no names if `directory` cannot be read, since a run directory may be removed at any time. */
export function listMatchingNames(directory: string, pattern: RegExp): string[] {
  try {
    return readdirSync(directory).filter((name) => pattern.test(name))
  } catch {
    return []
  }
}
