import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { buildHelper, getUnityBuildArgs } from '../build-helper.ts'

/** Node's side of worker/project/sandbox, whose sandbox.h describes the layers and the access log. */

/** The upper layer's name in a tree. */
export const UPPER_LAYER_NAME = 'memvet-copy'
const SANDBOX_SOURCES = ['records', 'overlay', 'filter', 'tracer'].map((name) => `project/sandbox/${name}`)

/** How all the builds in a build tree accessed one path outside it. */
export interface PathAccess {
  isListed: boolean
  isWritten: boolean
  isExecuted: boolean
  /** Whether a compiler read the file. */
  isIncluded: boolean
  /** One letter of `enum role` for each kind of process that looked the path up. */
  roles: string
  /** The roles that also read or wrote the file's content. */
  contentRoles: string
}

const COMPILER_ROLE = 'c'
export const GIT_ROLE = 'g'
export const OTHER_ROLE = 'o'

/** Returns the command prefix that runs a command on the layers in `treeDirectory`. */
export async function buildSandbox(mode: 'build' | 'compile', treeDirectory: string): Promise<[string, ...string[]]> {
  return [
    await buildHelper({ product: 'memvet-sandbox', args: getUnityBuildArgs(SANDBOX_SOURCES) }),
    mode,
    treeDirectory,
  ]
}

export function readAccessLog(treeDirectory: string): Map<string, PathAccess> {
  const records = readFileSync(join(treeDirectory, 'accesses'), 'utf8').split('\0')
  const accesses = new Map<string, PathAccess>()
  for (const record of records.filter(Boolean)) {
    const [kind = '', role = ''] = record
    const empty = {
      isListed: false,
      isWritten: false,
      isExecuted: false,
      isIncluded: false,
      roles: '',
      contentRoles: '',
    }
    const access = accesses.getOrInsert(record.slice(2), empty)
    access.isListed ||= kind === 'l'
    access.isWritten ||= kind === 'w'
    access.isExecuted ||= kind === 'x'
    access.isIncluded ||= kind === 'r' && role === COMPILER_ROLE
    access.roles += role
    if ('rwx'.includes(kind)) access.contentRoles += role
  }
  return accesses
}
