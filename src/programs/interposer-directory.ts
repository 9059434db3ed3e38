import { existsSync, readdirSync, readFileSync, readlinkSync, rmSync, writeFileSync } from 'node:fs'
import { delimiter, isAbsolute, join } from 'node:path'
import { performance } from 'node:perf_hooks'
import { tryRealPath } from '../build/file-stamps.ts'
import type { RunDirectoryContents } from './run-directory.ts'

/** The files that memvet shares with the exec interposer. worker/program-gate.h describes them. */

const RECORD_KINDS = ['started', 'diverted', 'nested', 'loaded'] as const
const PATH_MAX = 4096

export function getInterposerLists(roots: string[]): NonNullable<RunDirectoryContents['lists']> {
  const searchPath = [...(process.env.PATH ?? '').split(delimiter), '/usr/bin', '/bin'].filter(isAbsolute)
  return {
    roots,
    'tool-directories': [...new Set(searchPath.flatMap((directory) => tryRealPath(directory) ?? []))],
    'start-time': [String(Math.floor(performance.timeOrigin))],
    unobserved: ['\0'.repeat(PATH_MAX)],
  }
}

/** The path of each recorded file, by its id. The map is empty if the program removed `directory`. */
export function readInterposerRecords(directory: string, kind: (typeof RECORD_KINDS)[number]): Map<string, string> {
  const names = existsSync(directory) ? readdirSync(directory).filter((name) => name.startsWith(`${kind}.`)) : []
  return new Map(names.map((name) => [name.slice(kind.length + 1), readlinkSync(join(directory, name))]))
}

export function readUnobservedProgram(directory: string): string | undefined {
  const path = join(directory, 'unobserved')
  return (existsSync(path) && readFileSync(path, 'utf8').split('\0', 1)[0]) || undefined
}

/** Lets the exec interposer record the same file again. With no `id`, clears the unobserved program. */
export function clearInterposerRecords(directory: string, id: string | undefined): void {
  // Processes have `unobserved` mapped, so it must not be truncated.
  if (id === undefined) writeFileSync(join(directory, 'unobserved'), Buffer.alloc(PATH_MAX), { flag: 'r+' })
  else for (const kind of RECORD_KINDS) rmSync(join(directory, `${kind}.${id}`), { force: true })
}
