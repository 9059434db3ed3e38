import { realpathSync } from 'node:fs'
import { DebugInfo } from '../../../binary/dwarf.ts'
import {
  type ElfFile,
  type ElfSymbol,
  PF_X,
  SECTION_TYPE,
  SEGMENT_TYPE,
  SYMBOL_BINDING,
  SYMBOL_TYPE,
  splitTableEntries,
} from '../../../binary/elf.ts'
import { ElfCodeReader, isFunctionSymbol } from '../../../binary/elf-code-reader.ts'
import { isInBuildTree } from '../../../build/cache.ts'

/** A GOT entry or data word that the loader fills with a function's address, and that the object calls through. */
export interface RelocationSlot {
  object: LibraryObject
  symbol: string
  address: number
  /** The object may also store that address, and call it later from elsewhere. */
  isAddressTaken: boolean
  /** The slot is a variable in the object's own data, which its code may reassign. */
  isVariable: boolean
}

const R_X86_64 = { absolute64: 1, globDat: 6, jumpSlot: 7 }
const RELA_SIZE_BYTES = 24
const PAGE_SIZE_BYTES = 4096
const [CALL_REL32, JMP_REL32] = [0xe8, 0xe9]

/** One of the shared objects that make up a library: the one that memvet linked, or one that is linked with it. */
export class LibraryObject extends ElfCodeReader {
  /** Whether memvet compiled the object. False for a prebuilt one. */
  readonly isBuilt: boolean
  readonly #dynamicSymbols: ElfSymbol[]
  /** The shim's address table for Node, whose entries are not the library's own references. */
  readonly #shimTable: ElfSymbol | undefined
  readonly #slots: Map<string, RelocationSlot[]>
  #debugInfo: DebugInfo | undefined

  constructor(file: ElfFile, isLinkedByMemvet: boolean) {
    super(file)
    this.isBuilt = isLinkedByMemvet || isInBuildTree(realpathSync(file.path))
    this.#dynamicSymbols = file.readSymbolTable(SECTION_TYPE.SHT_DYNSYM).symbols
    this.#shimTable = this.symbols.find(({ name }) => name === 'memvet_table')
    this.#slots = this.#readSlots()
  }

  get debugInfo(): DebugInfo {
    this.#debugInfo ??= new DebugInfo(this.file)
    return this.#debugInfo
  }

  /** The object's definitions of the function `name`. C++ mangles the name unless it is `extern "C"`. */
  findFunctionSymbols(name: string): ElfSymbol[] {
    const prefixes = [
      `${name}@@`,
      ...['_Z', '_ZL', '_ZN12_GLOBAL__N_1'].map((prefix) => `${prefix}${name.length}${name}`),
    ]
    const isNamed = (symbol: string): boolean => symbol === name || prefixes.some((prefix) => symbol.startsWith(prefix))
    const found = this.symbols.filter((symbol) => isFunctionSymbol(symbol) && isNamed(symbol.name))
    return [...new Map(found.map((symbol) => [symbol.address, symbol])).values()]
  }

  hasVariable(name: string): boolean {
    return this.symbols.some((symbol) => symbol.name === name && symbol.type === SYMBOL_TYPE.STT_OBJECT)
  }

  /** Whether the optimiser has cloned the function for some callers, as in `name.constprop.0`. */
  hasCloneOf(name: string): boolean {
    return this.symbols.some(
      (symbol) => symbol.name.startsWith(`${name}.`) && /\.(constprop|isra|part|specialized)/.test(symbol.name),
    )
  }

  isExported({ address, binding }: ElfSymbol): boolean {
    return (
      binding !== SYMBOL_BINDING.STB_LOCAL &&
      this.#dynamicSymbols.some((symbol) => symbol.isDefined && symbol.address === address)
    )
  }

  findFunctionAt(offset: number): ElfSymbol | undefined {
    return this.symbols.find(
      (symbol) => isFunctionSymbol(symbol) && offset >= symbol.address && offset < symbol.address + symbol.size,
    )
  }

  isInShimTable(offset: number): boolean {
    const table = this.#shimTable
    return table !== undefined && offset >= table.address && offset < table.address + table.size
  }

  /** Whether `offset` is in a `PT_GNU_RELRO` page, which the loader makes read-only after relocation. */
  isInRelro(offset: number): boolean {
    const segment = this.file.getSegments().find(({ type }) => type === SEGMENT_TYPE.PT_GNU_RELRO)
    const getPageNumber = (address: number): number => Math.floor(address / PAGE_SIZE_BYTES)
    if (!segment) return false
    return (
      getPageNumber(offset) >= getPageNumber(segment.address) &&
      getPageNumber(offset) < getPageNumber(segment.address + segment.memorySize)
    )
  }

  getSlots(name: string): RelocationSlot[] {
    return this.#slots.get(name) ?? []
  }

  /** The symbol whose address the loader puts in this variable. */
  findImportInVariable(variable: string): string | undefined {
    const offset = this.symbols.find(({ name }) => name === variable)?.address
    return [...this.#slots].find(([, slots]) => slots.some(({ address }) => address === offset))?.[0]
  }

  /** Whether the object has a direct call or jump to `target`, which bypasses the slots. */
  hasDirectCallTo(target: number): boolean {
    const segments = this.file.getSegments().filter(({ type, flags }) => type === SEGMENT_TYPE.PT_LOAD && flags & PF_X)
    return segments.some(({ address, fileSize }) => {
      const code = this.readCode(address, fileSize)
      for (let index = 0; index + 5 <= code.length; index++) {
        const isDirect = code[index] === CALL_REL32 || code[index] === JMP_REL32
        if (isDirect && address + index + 5 + code.readInt32LE(index + 1) === target) return true
      }
      return false
    })
  }

  #readSlots(): Map<string, RelocationSlot[]> {
    const slots = new Map<string, RelocationSlot[]>()
    const tables = this.file.getSections().filter(({ type, link }) => {
      return type === SECTION_TYPE.SHT_RELA && this.file.getSections()[link]?.type === SECTION_TYPE.SHT_DYNSYM
    })
    for (const entry of tables.flatMap((table) => splitTableEntries(this.file.readSection(table), RELA_SIZE_BYTES))) {
      const address = entry.readUIntLE(0, 6)
      const type = entry.readUInt32LE(8)
      const symbol = this.#dynamicSymbols[entry.readUInt32LE(12)]
      // The loader applies an addend only to R_X86_64_64. `ld -z mark-plt` stores a PLT offset in that of a JUMP_SLOT.
      const hasOffset = type === R_X86_64.absolute64 && entry.readBigInt64LE(16) !== 0n
      const isPlain = Object.values(R_X86_64).includes(type) && !hasOffset
      if (!symbol || !isPlain || symbol.type === SYMBOL_TYPE.STT_OBJECT || this.isInShimTable(address)) continue
      const usage = { isAddressTaken: type !== R_X86_64.jumpSlot, isVariable: type === R_X86_64.absolute64 }
      const slot = { object: this, symbol: symbol.name, address, ...usage }
      slots.set(symbol.name, [...(slots.get(symbol.name) ?? []), slot])
    }
    return slots
  }
}
