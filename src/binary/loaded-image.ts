import { type ElfFile, type ElfSymbol, readCString, SECTION_TYPE, splitTableEntries } from './elf.ts'

/** An x86-64 program or shared object as the loader would map it. Addresses are relative to its load base. */

/** A section that the loader maps. */
interface LoadedSection {
  type: number
  address: number
  isCode: boolean
  content: Buffer
}

const SECTION_FLAG = { SHF_ALLOC: 2, SHF_EXECINSTR: 4, SHF_TLS: 0x400 } as const
const RELOCATION_TYPE = { R_X86_64_GLOB_DAT: 6, R_X86_64_JUMP_SLOT: 7, R_X86_64_RELATIVE: 8 } as const
const RELA_ENTRY_BYTES = 24
export const WORD_BYTES = 8

export function readWord(bytes: Buffer, offset: number): number {
  return bytes.readUInt32LE(offset) + bytes.readUInt32LE(offset + 4) * 2 ** 32
}

function loadSections(file: ElfFile): LoadedSection[] {
  return file
    .getSections()
    .filter(({ flags }) => (flags & (SECTION_FLAG.SHF_ALLOC | SECTION_FLAG.SHF_TLS)) === SECTION_FLAG.SHF_ALLOC)
    .map((section) => ({
      type: section.type,
      address: section.address,
      isCode: (section.flags & SECTION_FLAG.SHF_EXECINSTR) !== 0,
      content: file.readSection(section.type === SECTION_TYPE.SHT_NOBITS ? undefined : section),
    }))
}

export class LoadedImage {
  /** The GOT slots that the loader fills with another object's function, each with that function's name. */
  readonly imports: [name: string, address: number][] = []
  readonly #file: ElfFile
  readonly #sections: LoadedSection[]

  constructor(file: ElfFile) {
    this.#file = file
    this.#sections = loadSections(file)
    const { symbols: readSymbols } = file.readSymbolTable(SECTION_TYPE.SHT_DYNSYM)
    for (const table of this.#sections)
      if (table.type === SECTION_TYPE.SHT_RELA) this.#applyRelocations(table, readSymbols)
  }

  /** Returns the bytes from `address` to the end of its section, or an empty buffer if no section has `address`. */
  getBytesAt(address: number): Buffer {
    const section = this.#sections.find(
      (candidate) => address >= candidate.address && address < candidate.address + candidate.content.length,
    )
    return section ? section.content.subarray(address - section.address) : Buffer.alloc(0)
  }

  /** Returns the strings that end with `suffix`, by address. `suffix` includes the NUL terminator. */
  findStringsEndingWith(suffix: string): Map<number, string> {
    const strings = new Map<number, string>()
    for (const { address, content } of this.#getDataSections()) {
      for (let offset = content.indexOf(suffix); offset >= 0; offset = content.indexOf(suffix, offset + 1)) {
        // Non-string constants may directly precede a string, so every start offset is a candidate.
        for (let start = content.lastIndexOf(0, offset) + 1; start < offset; start++)
          strings.set(address + start, readCString(content, start))
      }
    }
    return strings
  }

  /** Returns the addresses of the data words that hold one of `targets`. */
  findPointersTo(targets: { has(address: number): boolean }): number[] {
    return this.#getDataSections().flatMap((section) => findPointersInSection(section, targets))
  }

  /** Returns the addresses of the `.init_array` entries that point to one of `functions`. */
  findInitArraySlots(functions: Set<number>): number[] {
    const initArrays = this.#sections.filter(({ type }) => type === SECTION_TYPE.SHT_INIT_ARRAY)
    return initArrays.flatMap((section) => findPointersInSection(section, functions))
  }

  /** Returns the `.symtab` symbols. A stripped file has none. */
  readSymbols(): ElfSymbol[] {
    return this.#file.readSymbolTable(SECTION_TYPE.SHT_SYMTAB).symbols
  }

  #getDataSections(): LoadedSection[] {
    return this.#sections.filter(({ isCode, type }) => !isCode && type !== SECTION_TYPE.SHT_RELA)
  }

  #applyRelocations({ content }: LoadedSection, readSymbols: ElfSymbol[]): void {
    for (const entry of splitTableEntries(content, RELA_ENTRY_BYTES)) {
      const [address, type] = [readWord(entry, 0), entry.readUInt32LE(8)]
      if (type === RELOCATION_TYPE.R_X86_64_RELATIVE) entry.copy(this.getBytesAt(address), 0, 16)
      if (type !== RELOCATION_TYPE.R_X86_64_GLOB_DAT && type !== RELOCATION_TYPE.R_X86_64_JUMP_SLOT) continue
      const symbol = readSymbols[entry.readUInt32LE(12)]
      if (symbol?.size === 0) this.imports.push([symbol.name, address])
    }
  }
}

function findPointersInSection(
  { address, content }: LoadedSection,
  targets: { has(address: number): boolean },
): number[] {
  const addresses: number[] = []
  for (let offset = -address & (WORD_BYTES - 1); offset + WORD_BYTES <= content.length; offset += WORD_BYTES)
    if (targets.has(readWord(content, offset))) addresses.push(address + offset)
  return addresses
}
