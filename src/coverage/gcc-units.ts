import { type LoadedImage, readWord, WORD_BYTES } from '../binary/loaded-image.ts'
import type { GcovFunction, GcovUnit, Instrumentation } from './gcov-unit.ts'

/** gcc describes each unit to its runtime in a `gcov_info`, which is located here by its `filename` pointer. */

/** The byte offsets of the fields of `gcov_info` and `gcov_fn_info`. */
const GCOV_INFO_OFFSETS = { version: 0, stamp: 16, checksum: 20, filename: 24, merge: 32 } as const
const GCOV_FN_INFO_OFFSETS = { key: 0, identity: 8, counters: 24, values: 32, size: 40 } as const
/** `gcov_info` has one merge function for each kind of counter, and the number of kinds depends on the gcc release. */
const GCOV_COUNTERS_BY_RELEASE = [8, 9, 10, 11, 12]

function readFunctionInfo(image: LoadedImage, address: number, infoAddress: number): GcovFunction | null {
  const bytes = image.getBytesAt(address)
  if (bytes.length < GCOV_FN_INFO_OFFSETS.size || readWord(bytes, GCOV_FN_INFO_OFFSETS.key) !== infoAddress) return null
  return {
    identity: [0, 4, 8].map((offset) => bytes.readUInt32LE(GCOV_FN_INFO_OFFSETS.identity + offset)),
    address: readWord(bytes, GCOV_FN_INFO_OFFSETS.values),
    counterCount: bytes.readUInt32LE(GCOV_FN_INFO_OFFSETS.counters),
  }
}

/** Returns `undefined` if the data after `mergeFunctionCount` merge functions is not this unit's function list. */
function readFunctionInfos(
  image: LoadedImage,
  infoAddress: number,
  mergeFunctionCount: number,
): GcovUnit['functions'] | undefined {
  const tail = image.getBytesAt(infoAddress + GCOV_INFO_OFFSETS.merge + mergeFunctionCount * WORD_BYTES)
  if (tail.length < 2 * WORD_BYTES) return undefined
  const [count, pointerArray] = [readWord(tail, 0), image.getBytesAt(readWord(tail, WORD_BYTES))]
  if (count * WORD_BYTES > pointerArray.length) return undefined
  const functions = Array.from({ length: count }, (_, index) =>
    readFunctionInfo(image, readWord(pointerArray, index * WORD_BYTES), infoAddress),
  )
  return functions.some(Boolean) ? functions : undefined
}

/** `gcdaPathsByAddress` holds the .gcda path strings in `image`. */
export function findGccUnits(image: LoadedImage, gcdaPathsByAddress: Map<number, string>): Instrumentation {
  const instrumentation: Instrumentation = { units: [], patches: [], hasNonArcCounters: false }
  for (const pointer of image.findPointersTo(gcdaPathsByAddress)) {
    const infoAddress = pointer - GCOV_INFO_OFFSETS.filename
    const mergeFunctionCount = GCOV_COUNTERS_BY_RELEASE.find((count) => readFunctionInfos(image, infoAddress, count))
    if (!mergeFunctionCount) continue
    const bytes = image.getBytesAt(infoAddress)
    instrumentation.units.push({
      gcdaPath: gcdaPathsByAddress.get(readWord(bytes, GCOV_INFO_OFFSETS.filename)) as string,
      version: bytes.readUInt32LE(GCOV_INFO_OFFSETS.version),
      stamp: bytes.readUInt32LE(GCOV_INFO_OFFSETS.stamp),
      checksum: bytes.readUInt32LE(GCOV_INFO_OFFSETS.checksum),
      functions: readFunctionInfos(image, infoAddress, mergeFunctionCount) ?? [],
    })
    instrumentation.patches.push({ kind: 'version', address: infoAddress + GCOV_INFO_OFFSETS.version })
    // The first counter kind is for arcs. The others are for condition coverage or profile-guided optimisation.
    instrumentation.hasNonArcCounters ||= bytes
      .subarray(GCOV_INFO_OFFSETS.merge + WORD_BYTES, GCOV_INFO_OFFSETS.merge + mergeFunctionCount * WORD_BYTES)
      .some(Boolean)
  }
  return instrumentation
}
