import { existsSync, readdirSync, readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { readWord, WORD_BYTES } from '../binary/loaded-image.ts'
import { type CounterScan, getGcnoCopyPath } from './counter-scan.ts'
import { publishFile } from './coverage-directory.ts'
import { type CounterValues, type GcovFunction, type GcovUnit, PATCH_KINDS } from './gcov-unit.ts'

/**
 * A counter file holds one object's counters for all processes. Its header tells worker/coverage.c which pages to map
 * and what to patch. One slot for each concurrently running process follows the header.
 */

const PAGE_BYTES = 4096
/** The words of the header struct in worker/coverage.c, in order. The table of slot owners follows them. */
const HEADER_FIELDS = ['size', 'slotSize', 'pageRuns', 'variableRuns', 'patches', 'uncounted'] as const
const OWNER_TABLE_BYTES = 4 * 4096
const SCAN_FILE_SUFFIX = '.json'

interface AddressRange {
  address: number
  size: number
}

export interface CountedUnit {
  unit: GcovUnit
  counts: CounterValues
  /** The path of the copy of the unit's .gcno file. */
  gcnoPath: string
}

export interface CounterFileTotals {
  scan: CounterScan
  units: CountedUnit[]
  /** The number of processes that could not store their counts. */
  uncountedProcessCount: number
}

const getEndAddress = ({ address, size }: AddressRange): number => address + size
const roundUpToPage = (size: number): number => Math.ceil(size / PAGE_BYTES) * PAGE_BYTES
const sumSizes = (ranges: AddressRange[]): number => ranges.reduce((sum, { size }) => sum + size, 0)

function getCounterRanges(units: GcovUnit[]): AddressRange[] {
  const functions = units.flatMap((unit) => unit.functions.flatMap((gcovFunction) => gcovFunction ?? []))
  const ranges = functions.map(({ address, counterCount }) => ({ address, size: counterCount * WORD_BYTES }))
  return ranges.filter(({ size }) => size > 0).sort((a, b) => a.address - b.address)
}

function getEnclosingPages(counters: AddressRange[]): AddressRange[] {
  const pages: AddressRange[] = []
  for (const range of counters) {
    const [address, end] = [range.address - (range.address % PAGE_BYTES), roundUpToPage(getEndAddress(range))]
    const last = pages.at(-1)
    if (last && address <= getEndAddress(last)) last.size = end - last.address
    else pages.push({ address, size: end - address })
  }
  return pages
}

function getNonCounterRanges(pages: AddressRange, counters: AddressRange[]): AddressRange[] {
  const enclosedCounters = counters.filter(({ address }) => address >= pages.address && address < getEndAddress(pages))
  const starts = [pages.address, ...enclosedCounters.map(getEndAddress)]
  const gaps = starts.map((address, index) => ({
    address,
    size: (enclosedCounters[index]?.address ?? getEndAddress(pages)) - address,
  }))
  return gaps.filter(({ size }) => size > 0)
}

function encodeCounterFile({ units, patches }: CounterScan): Buffer {
  const counters = getCounterRanges(units)
  const pages = getEnclosingPages(counters)
  const variables = pages.flatMap((range) => getNonCounterRanges(range, counters))
  const entries = [
    ...[...pages, ...variables].flatMap(({ address, size }) => [address, size]),
    ...patches.flatMap(({ address, kind }) => [address, PATCH_KINDS.indexOf(kind)]),
  ]
  const header: Record<(typeof HEADER_FIELDS)[number], number> = {
    size: roundUpToPage(OWNER_TABLE_BYTES + WORD_BYTES * (HEADER_FIELDS.length + entries.length)),
    slotSize: sumSizes(pages),
    pageRuns: pages.length,
    variableRuns: variables.length,
    patches: patches.length,
    uncounted: 0,
  }
  const encodeWords = (values: number[]): Buffer => Buffer.from(BigUint64Array.from(values, BigInt).buffer)
  return Buffer.concat(
    [encodeWords(HEADER_FIELDS.map((name) => header[name])), Buffer.alloc(OWNER_TABLE_BYTES), encodeWords(entries)],
    header.size,
  )
}

/** Returns the file name that worker/coverage.c looks for. */
function getCounterFileName(objectPath: string): string {
  const { dev, ino, size, mtimeNs } = statSync(objectPath, { bigint: true })
  return ['tally', ...[dev, ino, size, mtimeNs].map((number) => number.toString(16).padStart(16, '0'))].join('-')
}

/** Creates the object's counter file in `directory`, with `scan` as JSON next to it, unless they exist. */
export function ensureCounterFile(directory: string, scan: CounterScan): void {
  const path = join(directory, getCounterFileName(scan.path))
  if (existsSync(path + SCAN_FILE_SUFFIX)) return
  publishFile(path, encodeCounterFile(scan))
  publishFile(path + SCAN_FILE_SUFFIX, JSON.stringify(scan))
}

function readCounterFile(path: string): CounterFileTotals {
  const scan = JSON.parse(readFileSync(path + SCAN_FILE_SUFFIX, 'utf8')) as CounterScan
  const file = readFileSync(path)
  const readHeaderField = (name: (typeof HEADER_FIELDS)[number]): number =>
    readWord(file, HEADER_FIELDS.indexOf(name) * WORD_BYTES)
  const [size, slotSize] = [readHeaderField('size'), readHeaderField('slotSize')]
  const pages = getEnclosingPages(getCounterRanges(scan.units))
  const toFileOffset = (address: number): number => {
    const index = pages.findLastIndex((range) => range.address <= address)
    return size + sumSizes(pages.slice(0, index)) + address - (pages[index]?.address ?? 0)
  }
  const sumOverSlots = (firstOffset: number): number => {
    let sum = 0
    for (let offset = firstOffset; offset < file.length; offset += slotSize) sum += readWord(file, offset)
    return sum
  }
  const readFunctionCounters = ({ identity: [id = 0], address, counterCount }: GcovFunction): [number, number[]] => {
    const start = toFileOffset(address)
    return [id, Array.from({ length: counterCount }, (_, index) => sumOverSlots(start + index * WORD_BYTES))]
  }
  const units = scan.units.map((unit, index) => ({
    unit,
    counts: new Map(unit.functions.filter((gcovFunction) => gcovFunction !== null).map(readFunctionCounters)),
    gcnoPath: getGcnoCopyPath(scan, index),
  }))
  return { scan, units, uncountedProcessCount: readHeaderField('uncounted') }
}

export function readCounterFiles(directory: string): CounterFileTotals[] {
  const names = readdirSync(directory).filter((name) => name.endsWith(SCAN_FILE_SUFFIX))
  return names.sort().map((name) => readCounterFile(join(directory, name.slice(0, -SCAN_FILE_SUFFIX.length))))
}
