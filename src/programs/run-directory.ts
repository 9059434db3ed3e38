import {
  existsSync,
  openSync,
  readdirSync,
  readlinkSync,
  realpathSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs'
import { dirname, join } from 'node:path'
import { WORKER_DIRECTORY } from '../build/build-helper.ts'
import { getErrorMessage, MemvetError } from '../errors.ts'
import { type HelperPaths, LAUNCHER_NAME } from './helper-binaries.ts'

/** The directory that memvet shares with its launcher. worker/program-launcher.c lists the contents. */

/** What one exec started: a program, and the processes that it forked. */
export interface ProcessImage {
  pid: number
  /** How many earlier images had this pid. */
  execIndex: number
  program: string
  /** Whether this image is the program that memvet was asked to run. */
  isFirst: boolean
  textLog: string
  /** The XML log paths, by pid. */
  xmlLogs: Map<number, string>
}

const procFdAliases = new Map<string, string>()

/** LD_PRELOAD cannot hold a space or a colon, so such a path is replaced by a /proc link to an open descriptor. */
export function toPreloadablePath(path: string): string {
  if (!/[\s:]/.test(path)) return path
  const alias = procFdAliases.get(path) ?? `/proc/${process.pid}/fd/${openSync(path, 'r')}`
  procFdAliases.set(path, alias)
  return alias
}

/** Debian's `valgrind` is a script that changes the environment, which should happen only once. */
function resolveValgrindBinary(valgrind: string): string {
  const binary = `${realpathSync(valgrind)}.bin`
  return existsSync(binary) ? binary : valgrind
}

export interface RunDirectoryContents {
  /** Symlink targets, by link name. */
  links: Record<string, string>
  /** Lists of NUL-terminated strings, by file name. */
  lists?: Record<string, string[]>
}

export function populateDirectory(directory: string, { links, lists = {} }: RunDirectoryContents): void {
  try {
    for (const [name, target] of Object.entries(links)) symlinkSync(target, join(directory, name))
    for (const [name, items] of Object.entries(lists))
      writeFileSync(join(directory, name), items.map((item) => `${item}\0`).join(''))
  } catch (error) {
    throw new MemvetError(
      'CHECKER_FAILED',
      `Cannot populate the run directory ${directory}: ${getErrorMessage(error)}. Set TMPDIR to a local directory with free disk space.`,
    )
  }
}

/** Returns the path by which to start the launcher. */
export function populateRunDirectory(
  directory: string,
  helpers: HelperPaths,
  valgrind: string,
  extraContents: RunDirectoryContents,
): string {
  const links = {
    [LAUNCHER_NAME]: helpers.launcher,
    witness: toPreloadablePath(helpers.witness),
    'cpputest-suppressions': join(WORKER_DIRECTORY, 'program-cpputest.supp'),
    valgrind,
    'valgrind-again': resolveValgrindBinary(valgrind),
    ...extraContents.links,
  }
  populateDirectory(directory, { ...extraContents, links })
  return join(directory, LAUNCHER_NAME)
}

/** Whether the exec interposer started `images`, in which case all are the project's programs. */
export function isInterposedRun(images: ProcessImage[]): boolean {
  return !images.some(({ isFirst }) => isFirst)
}

export function removeImage({ pid, execIndex, textLog, xmlLogs }: ProcessImage): void {
  for (const path of [join(dirname(textLog), `image.${pid}-${execIndex}`), textLog, ...xmlLogs.values()])
    rmSync(path, { force: true })
}

/** Sorted by pid, then by exec order. The list is empty if the program removed `directory`. */
export function listImages(directory: string): ProcessImage[] {
  const names = existsSync(directory) ? readdirSync(directory) : []
  const firstImageName = names.includes('first') ? readlinkSync(join(directory, 'first')) : undefined
  const images = new Map<string, ProcessImage>()
  for (const file of names) {
    const [, name, pid, execIndex] = /^image\.((\d+)-(\d+))$/.exec(file) ?? []
    if (!name) continue
    images.set(name, {
      pid: Number(pid),
      execIndex: Number(execIndex),
      program: readlinkSync(join(directory, file)),
      isFirst: name === firstImageName,
      textLog: join(directory, `log.${name}`),
      xmlLogs: new Map(),
    })
  }
  for (const file of names) {
    const [, name = '', pid] = /^xml\.(\d+-\d+)\.(\d+)$/.exec(file) ?? []
    images.get(name)?.xmlLogs.set(Number(pid), join(directory, file))
  }
  return [...images.values()].sort((a, b) => a.pid - b.pid || a.execIndex - b.execIndex)
}
