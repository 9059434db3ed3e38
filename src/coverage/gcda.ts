import {
  encodeFields,
  encodeRecord,
  FIELD_BYTES,
  GCOV_TAG,
  GcovReader,
  getGccRelease,
  isGcc12Format,
} from './gcov-records.ts'
import type { CounterValues, GcovUnit } from './gcov-unit.ts'

/** Encodes and decodes .gcda files, in the format that the compilers' runtimes write. */

const GCOV_DATA_MAGIC = 0x67636461

export interface GcdaFile {
  runs: number
  counts: CounterValues
}

export function encodeGcda(unit: GcovUnit, { runs, counts }: GcdaFile): Buffer {
  const { version, stamp, checksum } = unit
  const functions = unit.functions.flatMap((gcovFunction) => {
    if (!gcovFunction) return encodeRecord(version, GCOV_TAG.function, encodeFields())
    const values = BigUint64Array.from(counts.get(gcovFunction.identity[0] as number) ?? [], BigInt)
    const counters = encodeRecord(version, GCOV_TAG.counters, Buffer.from(values.buffer))
    return [encodeRecord(version, GCOV_TAG.function, encodeFields(...gcovFunction.identity)), counters]
  })
  // Use the record order of the unit's own runtime, which may merge into the file later.
  const records =
    getGccRelease(version) >= 9
      ? [encodeRecord(version, GCOV_TAG.objectSummary, encodeFields(runs, 0)), ...functions, encodeFields(0)]
      : [...functions, encodeRecord(version, GCOV_TAG.programSummary, encodeFields(0, 0, runs)), encodeFields(0, 0)]
  return Buffer.concat([
    encodeFields(GCOV_DATA_MAGIC, version, stamp, ...(isGcc12Format(version) ? [checksum] : [])),
    ...records,
  ])
}

function parseGcdaRecords(reader: GcovReader): GcdaFile {
  const parsed: GcdaFile = { runs: 0, counts: new Map() }
  let id = 0
  for (const [tag, body] of reader.readRecords()) {
    if (tag === GCOV_TAG.function && body.remainingFieldCount > 0) id = body.readUint32()
    if (tag === GCOV_TAG.counters)
      parsed.counts.set(
        id,
        Array.from({ length: body.remainingFieldCount / 2 }, () => body.readCounter()),
      )
    if (tag === GCOV_TAG.objectSummary) parsed.runs = body.readUint32()
    if (tag === GCOV_TAG.programSummary)
      parsed.runs = [body.readUint32(), body.readUint32(), body.readUint32()][2] as number
  }
  return parsed
}

/** Returns `undefined` if the file is malformed or from another build. */
export function decodeGcda(
  bytes: Buffer,
  { version, stamp }: Pick<GcovUnit, 'version' | 'stamp'>,
): GcdaFile | undefined {
  const header = encodeFields(GCOV_DATA_MAGIC, version, stamp)
  if (!header.equals(bytes.subarray(0, header.length))) return undefined
  try {
    return parseGcdaRecords(
      new GcovReader(bytes.subarray(header.length + (isGcc12Format(version) ? FIELD_BYTES : 0)), version),
    )
  } catch (error) {
    if (error instanceof RangeError) return undefined
    throw error
  }
}
