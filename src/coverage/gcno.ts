import { readFileSync } from 'node:fs'
import { isFile } from '../build/file-stamps.ts'
import { FIELD_BYTES, GCOV_TAG, GcovReader, getGccRelease, isGcc12Format } from './gcov-records.ts'

/** Reads a .gcno file: the control-flow graph of each function, and the source lines of each basic block. */

export interface Arc {
  from: number
  to: number
  /** The arc is on the spanning tree: its count is derived from the other arcs, so it has no counter. */
  isDerived: boolean
  /** gcc adds a fake arc from each call to the exit block, in case the call does not return. */
  isFake: boolean
}

/** A basic block's lines in one source file, in execution order. */
export interface BlockLines {
  source: string
  lines: number[]
}

export interface FunctionGraph {
  /** The function's `ident`, `lineno_checksum` and `cfg_checksum`. */
  identity: number[]
  name: string
  source: string
  line: number
  lastLine: number
  /** The compiler generated the function, such as a C++ class's default constructor. */
  isArtificial: boolean
  blocks: BlockLines[][]
  /** The arcs that have counters are in the order of their counters. */
  arcs: Arc[]
}

export interface GcnoFile {
  version: number
  stamp: number
  /** gcc and clang differ slightly in which arcs they instrument and in how they count lines. */
  isClang: boolean
  /** The compiler's working directory. clang does not record it. */
  compilationDirectory?: string
  functions: FunctionGraph[]
}

export const ENTRY_BLOCK = 0
export const EXIT_BLOCK = 1
const GCOV_NOTE_MAGIC = 0x67636e6f
const ARC_FLAG = { GCOV_ARC_ON_TREE: 1, GCOV_ARC_FAKE: 2 } as const

export function toGcnoPath(gcdaPath: string): string {
  return gcdaPath.replace(/gcda$/, 'gcno')
}

function readFunction(body: GcovReader, gccRelease: number): FunctionGraph {
  const identity = [body.readUint32(), body.readUint32(), body.readUint32()]
  const name = body.readString()
  const isArtificial = gccRelease >= 8 && body.readUint32() !== 0
  const [source, line] = [body.readString(), body.readUint32()]
  const [, lastLine = line] = gccRelease >= 8 ? [body.readUint32(), body.readUint32()] : []
  return { identity, name, source, line, lastLine, isArtificial, blocks: [], arcs: [] }
}

function readBlockNumber(body: GcovReader, { blocks }: FunctionGraph): number {
  const block = body.readUint32()
  if (block >= blocks.length)
    throw new RangeError(`Invalid .gcno block number ${block}; the function has ${blocks.length} blocks.`)
  return block
}

function readArcs(body: GcovReader, graph: FunctionGraph): void {
  const from = readBlockNumber(body, graph)
  while (body.remainingFieldCount > 0) {
    const [to, flags] = [readBlockNumber(body, graph), body.readUint32()]
    graph.arcs.push({
      from,
      to,
      isDerived: (flags & ARC_FLAG.GCOV_ARC_ON_TREE) !== 0,
      isFake: (flags & ARC_FLAG.GCOV_ARC_FAKE) !== 0,
    })
  }
}

/** A line number of 0 precedes a file name, and an empty file name ends the record. */
function readLines(body: GcovReader, graph: FunctionGraph): void {
  const blockLines = graph.blocks[readBlockNumber(body, graph)] as BlockLines[]
  while (body.remainingFieldCount > 0) {
    const line = body.readUint32()
    const source = line === 0 && body.readString()
    if (source) blockLines.push({ source, lines: [] })
    else if (line > 0) blockLines.at(-1)?.lines.push(line)
  }
}

function parseGcno(bytes: Buffer): GcnoFile | undefined {
  const version = bytes.readUInt32LE(FIELD_BYTES)
  const gccRelease = getGccRelease(version)
  const reader = new GcovReader(bytes, version)
  const [magic, , stamp] = [reader.readUint32(), reader.readUint32(), reader.readUint32()]
  if (magic !== GCOV_NOTE_MAGIC) return undefined
  if (isGcc12Format(version)) reader.readUint32()
  const compilationDirectory = gccRelease >= 9 ? reader.readString() : ''
  if (gccRelease >= 8) reader.readUint32()
  const functions: FunctionGraph[] = []
  for (const [tag, body] of reader.readRecords()) {
    const graph = functions.at(-1)
    if (tag === GCOV_TAG.function) functions.push(readFunction(body, gccRelease))
    if (!graph) continue
    if (tag === GCOV_TAG.blocks) {
      const length = Math.min(gccRelease >= 8 ? body.readUint32() : body.remainingFieldCount, bytes.length)
      graph.blocks = Array.from({ length }, () => [])
    }
    if (tag === GCOV_TAG.arcs) readArcs(body, graph)
    if (tag === GCOV_TAG.lines) readLines(body, graph)
  }
  // In the field where gcc writes `cfg_checksum`, clang repeats the stamp.
  const isClang = functions.every(({ identity }) => identity[2] === stamp)
  return { version, stamp, isClang, compilationDirectory: isClang ? undefined : compilationDirectory, functions }
}

/** Returns `undefined` if the file is missing or malformed. */
export function readGcno(path: string): GcnoFile | undefined {
  try {
    return isFile(path) ? parseGcno(readFileSync(path)) : undefined
  } catch (error) {
    if (error instanceof RangeError) return undefined
    throw error
  }
}
