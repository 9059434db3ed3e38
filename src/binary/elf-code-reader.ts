import { type Detour, planDetour } from './detour.ts'
import { type ElfFile, type ElfSymbol, readFileRange, SECTION_TYPE, SEGMENT_TYPE, SYMBOL_TYPE } from './elf.ts'

/** The first byte of each `nop` encoding, `int3`, and the zero padding of some linkers. */
const PADDING_FIRST_BYTES = [0x90, 0x66, 0x0f, 0x2e, 0xcc, 0]

/** Reads a shared object's defined symbols and their code. Addresses are relative to the object's load base. */
export class ElfCodeReader {
  readonly file: ElfFile
  readonly symbols: ElfSymbol[]

  constructor(file: ElfFile) {
    const staticSymbols = file.readSymbolTable(SECTION_TYPE.SHT_SYMTAB).symbols
    const symbols = staticSymbols.length > 0 ? staticSymbols : file.readSymbolTable(SECTION_TYPE.SHT_DYNSYM).symbols
    this.file = file
    this.symbols = symbols.filter(({ isDefined }) => isDefined)
  }

  /** Returns `undefined` if the function's start cannot be relocated. The jump may overwrite padding after the end. */
  planDetour({ address, size }: ElfSymbol): Detour | undefined {
    const followingFunctions = this.symbols.filter((symbol) => isFunctionSymbol(symbol) && symbol.address > address)
    const nextAddress = followingFunctions.reduce(
      (nearest, symbol) => Math.min(nearest, symbol.address),
      Number.POSITIVE_INFINITY,
    )
    const code = this.readCode(address, Number.isFinite(nextAddress) ? nextAddress - address : size)
    // In a stripped file, the following bytes may be a function that has no symbol.
    return planDetour(PADDING_FIRST_BYTES.includes(code[size] ?? 0) ? code : code.subarray(0, size), size)
  }

  readCode(virtualAddress: number, size: number): Buffer {
    const segment = this.file
      .getSegments()
      .findLast(({ type, address }) => type === SEGMENT_TYPE.PT_LOAD && address <= virtualAddress)
    return segment
      ? readFileRange(this.file.path, segment.offset + virtualAddress - segment.address, size)
      : Buffer.alloc(0)
  }
}

export function isFunctionSymbol({ type }: ElfSymbol): boolean {
  return type === SYMBOL_TYPE.STT_FUNC || type === SYMBOL_TYPE.STT_GNU_IFUNC
}
