import { type ElfSymbol, SYMBOL_TYPE } from '../binary/elf.ts'
import { type LoadedImage, readWord, WORD_BYTES } from '../binary/loaded-image.ts'
import { readGcno, toGcnoPath } from './gcno.ts'
import { encodeFields } from './gcov-records.ts'
import type { GcovUnit, Instrumentation } from './gcov-unit.ts'

/**
 * clang emits a writeout function for each unit, and when optimising it inlines the unit's tables into that function.
 * So the counters are found by their symbols, and the remaining data is read from the .gcno file.
 */

const COUNTER_SYMBOL = /^__llvm_gcov_ctr(?:\.(\d+))?$/
const WRITEOUT_SYMBOL = '__llvm_gcov_writeout'
const INIT_SYMBOL = '__llvm_gcov_init'
/** The size of the part of a writeout table that holds the .gcda path, the version and the stamp. */
const TABLE_HEADER_BYTES = 16

function groupSymbolsByUnit(image: LoadedImage): ElfSymbol[][] {
  const groups: ElfSymbol[][] = []
  for (const symbol of image.readSymbols()) {
    // An STT_FILE symbol names the source file of the local symbols that follow it.
    if (symbol.type === SYMBOL_TYPE.STT_FILE) groups.push([])
    else if (symbol.name.startsWith('__llvm_gcov_')) groups.at(-1)?.push(symbol)
  }
  return groups
}

/** Returns the .gcda path that `writeout` refers to, and the code or table bytes that contain the stamp. */
function findGcdaPath(
  image: LoadedImage,
  writeout: ElfSymbol,
  gcdaPathsByAddress: Map<number, string>,
): [string, Buffer] | undefined {
  const code = image.getBytesAt(writeout.address).subarray(0, writeout.size)
  for (let offset = 0; offset + 4 <= code.length; offset++) {
    const operand = code.readInt32LE(offset)
    for (const address of [writeout.address + offset + 4 + operand, operand]) {
      const table = image.getBytesAt(address).subarray(0, TABLE_HEADER_BYTES)
      const direct = gcdaPathsByAddress.get(address)
      const indirect = table.length === TABLE_HEADER_BYTES ? gcdaPathsByAddress.get(readWord(table, 0)) : undefined
      if (direct?.startsWith('/')) return [direct, code]
      if (indirect) return [indirect, table]
    }
  }
  return undefined
}

/** If the .gcno file is missing or from another build, the returned unit has no functions and a stamp of 0. */
function readUnit(gcdaPath: string, bytesWithStamp: Buffer, symbols: ElfSymbol[]): GcovUnit {
  const getCounterIndex = ({ name }: ElfSymbol): number => Number(COUNTER_SYMBOL.exec(name)?.[1] ?? -1)
  const counterArrays = symbols
    .filter(({ name }) => COUNTER_SYMBOL.test(name))
    .sort((a, b) => getCounterIndex(a) - getCounterIndex(b))
  const gcno = readGcno(toGcnoPath(gcdaPath))
  if (!gcno || !bytesWithStamp.includes(encodeFields(gcno.stamp)) || gcno.functions.length !== counterArrays.length)
    return { gcdaPath, version: 0, stamp: 0, checksum: 0, functions: [] }
  const functions = counterArrays.map(({ address, size }, index) => ({
    identity: gcno.functions[index]?.identity ?? [],
    address,
    counterCount: size / WORD_BYTES,
  }))
  return { gcdaPath, version: gcno.version, stamp: gcno.stamp, checksum: 0, functions }
}

/** `gcdaPathsByAddress` holds the .gcda path strings in `image`. */
export function findClangUnits(image: LoadedImage, gcdaPathsByAddress: Map<number, string>): Instrumentation {
  const units: GcovUnit[] = []
  const constructors = new Set<number>()
  for (const symbols of groupSymbolsByUnit(image)) {
    const [writeout, initSymbol] = [WRITEOUT_SYMBOL, INIT_SYMBOL].map((symbolName) =>
      symbols.find(({ name }) => name === symbolName),
    )
    const pathAndStamp = writeout && findGcdaPath(image, writeout, gcdaPathsByAddress)
    if (!pathAndStamp || !initSymbol) continue
    units.push(readUnit(...pathAndStamp, symbols))
    constructors.add(initSymbol.address)
  }
  const patches = image.findInitArraySlots(constructors).map((address) => ({ kind: 'constructor' as const, address }))
  return { units, patches, hasNonArcCounters: false }
}
