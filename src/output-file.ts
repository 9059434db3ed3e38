import { closeSync, mkdirSync, openSync, readSync, statSync, writeFileSync } from 'node:fs'
import { dirname, extname, resolve } from 'node:path'
import { getErrorMessage, isSystemError } from './errors.ts'
import { createOptionError } from './options.ts'

/** Overwrite protection for every file that a flag or an option names as an output. */

export interface OutputKind {
  /** A noun phrase for error messages, such as "a report". */
  description: string
  /** Matches an earlier output of this kind. Only the first and last `SAMPLE_BYTES` of a file are tested. */
  signature: RegExp
  /** For an output that is source code itself. */
  sourceExtension?: string
}

const SAMPLE_BYTES = 16 * 1024
const SOURCE_EXTENSION = /^\.([ch](pp|xx|\+\+)?|cc|hh|in[cl]?|s|[cm]?[jt]s|py|sh|cmake|mk)$/i
/** Paths that refer to a stream, whichever file the shell has redirected it to. */
const STREAM_PATH = /^\/(dev\/(std(out|err)|fd\/\d+)|proc\/self\/fd\/\d+)$/

/** The device and inode of a regular file, which identify it through any link or equivalent path. */
function getFileId(path: string): string | undefined {
  try {
    const stats = statSync(path, { bigint: true })
    return stats.isFile() ? `${stats.dev}:${stats.ino}` : undefined
  } catch {
    // An operand need not be a path. For an output, the write reports the cause.
    return undefined
  }
}

function readSample(path: string): string {
  const { size } = statSync(path)
  const descriptor = openSync(path, 'r')
  const readAt = (offset: number): string => {
    const buffer = Buffer.alloc(SAMPLE_BYTES)
    return buffer.toString('utf8', 0, readSync(descriptor, buffer, 0, SAMPLE_BYTES, offset))
  }
  try {
    return readAt(0) + readAt(Math.max(SAMPLE_BYTES, size - SAMPLE_BYTES))
  } finally {
    closeSync(descriptor)
  }
}

/** Throws unless `path` is new, empty, a stream, or an earlier output of `kind` that is not among `inputs`. */
export function assertReplaceable(path: string, kind: OutputKind, inputs: readonly string[] = []): void {
  const fileId = STREAM_PATH.test(resolve(path)) ? undefined : getFileId(path)
  if (fileId === undefined) return
  if (inputs.some((input) => getFileId(input) === fileId))
    throw createOptionError(`The output ${path} is also an input, so it is left as it is. Name another file.`)
  const extension = extname(path)
  const isSource = SOURCE_EXTENSION.test(extension) && extension !== kind.sourceExtension
  const sample = readSample(path)
  if (isSource || (sample.trim() !== '' && !kind.signature.test(sample))) {
    throw createOptionError(
      `The output ${path} exists and is not ${kind.description}, so it is left as it is. Name another file, or remove this one.`,
    )
  }
}

/** Writes `chunks` in order, and creates the file's directory. `flag` is passed to `fs.open`. */
export function writeOutputFile(path: string, kind: OutputKind, chunks: Iterable<string>, flag: 'w' | 'a' = 'w'): void {
  let descriptor: number | undefined
  try {
    assertReplaceable(path, kind)
    mkdirSync(dirname(path), { recursive: true })
    descriptor = openSync(path, STREAM_PATH.test(resolve(path)) ? 'a' : flag)
    for (const chunk of chunks) writeFileSync(descriptor, chunk)
  } catch (error) {
    if (!isSystemError(error)) throw error
    throw createOptionError(`The output cannot be written to ${path}: ${getErrorMessage(error)}. Choose another path.`)
  } finally {
    if (descriptor !== undefined) closeSync(descriptor)
  }
}
