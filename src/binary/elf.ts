import { closeSync, fstatSync, openSync, readSync } from 'node:fs'

/** An ELF reader, and the queries that the build runs on ELF files. */

export interface ElfSegment {
  type: number
  flags: number
  offset: number
  address: number
  fileSize: number
  memorySize: number
  alignment: number
}

export interface ElfSection {
  name: string
  type: number
  flags: number
  address: number
  offset: number
  size: number
  /** `sh_link`: the index of an associated section, such as a symbol table's string table. */
  link: number
}

export interface ElfSymbol {
  name: string
  /** `st_name`: the offset of the name in the string table. */
  nameOffset: number
  binding: number
  type: number
  isDefined: boolean
  address: number
  size: number
}

export const SEGMENT_TYPE = { PT_LOAD: 1, PT_DYNAMIC: 2, PT_INTERP: 3, PT_TLS: 7, PT_GNU_RELRO: 0x6474e552 } as const
export const SECTION_TYPE = {
  SHT_SYMTAB: 2,
  SHT_RELA: 4,
  SHT_DYNAMIC: 6,
  SHT_NOBITS: 8,
  SHT_DYNSYM: 11,
  SHT_INIT_ARRAY: 14,
} as const
export const SYMBOL_TYPE = { STT_OBJECT: 1, STT_FUNC: 2, STT_FILE: 4, STT_GNU_IFUNC: 10 } as const
export const SYMBOL_BINDING = { STB_LOCAL: 0, STB_WEAK: 2 } as const
export const DYNAMIC_TAG = { DT_NEEDED: 1, DT_SONAME: 14 } as const
export const PF_X = 1

const ELF_HEADER_BYTES = 64
const [ET_EXEC, ET_DYN] = [2, 3]
const [EM_X86_64, EM_AARCH64] = [62, 183]
/** Field offsets by ELF class, in the ELF header, a program header, a section header and a symbol. */
const FIELD_OFFSETS = {
  32: {
    word: 4,
    header: { segments: 28, sections: 32, counts: 42 },
    segment: { flags: 24, offset: 4, address: 8, fileSize: 16, memorySize: 20, alignment: 28 },
    section: { address: 12, offset: 16, size: 20, link: 24 },
    symbol: { length: 16, info: 12, address: 4, size: 8 },
  },
  64: {
    word: 8,
    header: { segments: 32, sections: 40, counts: 54 },
    segment: { flags: 4, offset: 8, address: 16, fileSize: 32, memorySize: 40, alignment: 48 },
    section: { address: 16, offset: 24, size: 32, link: 40 },
    symbol: { length: 24, info: 4, address: 8, size: 16 },
  },
} as const

/**
 * x86-64 code that loads the stack pointer from the first or second argument, or from a structure that a scratch
 * register points to. Compilers restore it from the frame or from a saved register.
 */
const STACK_SWITCH = /\x48(\x89[\xf4\xfc]|\x8b[\x20-\x22\x26\x27\x60-\x62\x66\x67\xa0-\xa2\xa6\xa7\xe6\xe7])/
/** AArch64's `mov sp, xN` with N = 0. The register number is in bits 5 to 9. */
const MOVE_TO_STACK_POINTER = 0x9100001f
const SOURCE_REGISTER_MASK = 0x3e0
const LAST_SCRATCH_REGISTER = 17

/** Clamps `size` to the end of the file, since a corrupt header may specify any size. */
export function readFileRange(path: string, offset: number, size: number): Buffer {
  const descriptor = openSync(path, 'r')
  try {
    const bytes = Buffer.alloc(Math.max(0, Math.min(size, fstatSync(descriptor).size - offset)))
    return bytes.subarray(0, readSync(descriptor, bytes, 0, bytes.length, offset))
  } finally {
    closeSync(descriptor)
  }
}

/** Decodes the NUL-terminated string at `start`. */
export function readCString(bytes: Buffer, start: number): string {
  return bytes.toString('utf8', start, bytes.indexOf(0, start))
}

export function splitTableEntries(table: Buffer, size: number): Buffer[] {
  const length = size && Math.floor(table.length / size)
  return Array.from({ length }, (_, index) => table.subarray(index * size, (index + 1) * size))
}

/** Reads headers and sections from disk on demand. */
export class ElfFile {
  readonly path: string
  readonly #header: Buffer
  readonly #layout: (typeof FIELD_OFFSETS)[32 | 64]
  #sections: ElfSection[] | undefined

  private constructor(path: string, header: Buffer) {
    this.path = path
    this.#header = header
    this.#layout = FIELD_OFFSETS[header[4] === 1 ? 32 : 64]
  }

  /** Returns undefined if `path` is not an ELF file. */
  static open(path: string): ElfFile | undefined {
    const header = readFileRange(path, 0, ELF_HEADER_BYTES)
    const isElf = header.length === ELF_HEADER_BYTES && header.toString('latin1', 0, 4) === '\x7fELF'
    return isElf ? new ElfFile(path, header) : undefined
  }

  /** `e_machine`. */
  get machine(): number {
    return this.#readUnsigned(this.#header, 18, 2)
  }

  /** Whether the file is an x86-64 executable or shared object, as opposed to a relocatable object. */
  get isLinkedForX64(): boolean {
    const type = this.#readUnsigned(this.#header, 16, 2)
    return this.#layout.word === 8 && this.machine === EM_X86_64 && (type === ET_EXEC || type === ET_DYN)
  }

  /** Whether the file is a 64-bit `ET_DYN` object, which a host can `dlopen`. */
  get isSharedObject(): boolean {
    return this.#layout.word === 8 && this.#readUnsigned(this.#header, 16, 2) === ET_DYN
  }

  getSegments(): ElfSegment[] {
    const { header, segment } = this.#layout
    return this.#readHeaderTable(header.segments, header.counts).map((entry) => ({
      type: this.#readUnsigned(entry, 0, 4),
      flags: this.#readUnsigned(entry, segment.flags, 4),
      offset: this.#readUnsigned(entry, segment.offset),
      address: this.#readUnsigned(entry, segment.address),
      fileSize: this.#readUnsigned(entry, segment.fileSize),
      memorySize: this.#readUnsigned(entry, segment.memorySize),
      alignment: this.#readUnsigned(entry, segment.alignment),
    }))
  }

  getSections(): ElfSection[] {
    this.#sections ??= this.#readSections()
    return this.#sections
  }

  findSection(name: string): ElfSection | undefined {
    return this.getSections().find((section) => section.name === name)
  }

  readSection(section: Pick<ElfSection, 'offset' | 'size'> | undefined): Buffer {
    return section ? readFileRange(this.path, section.offset, section.size) : Buffer.alloc(0)
  }

  /** `type` is `SHT_SYMTAB` or `SHT_DYNSYM`. A stripped file has only the dynamic symbols. */
  readSymbolTable(type: number): { names: Buffer; symbols: ElfSymbol[] } {
    const { symbol } = this.#layout
    const section = this.getSections().find((candidate) => candidate.type === type)
    const names = this.readSection(section && this.getSections()[section.link])
    const symbols = splitTableEntries(this.readSection(section), symbol.length).map((entry) => {
      const nameOffset = this.#readUnsigned(entry, 0, 4)
      const info = entry.readUInt8(symbol.info)
      return {
        name: readCString(names, nameOffset),
        nameOffset,
        binding: info >> 4,
        type: info & 15,
        isDefined: this.#readUnsigned(entry, symbol.info + 2, 2) !== 0,
        address: this.#readUnsigned(entry, symbol.address),
        size: this.#readUnsigned(entry, symbol.size),
      }
    })
    return { names, symbols }
  }

  /** Returns `d_val` of each dynamic entry whose `d_tag` is `tag`. */
  getDynamicValues(tag: number): number[] {
    const { word } = this.#layout
    const segment = this.getSegments().find(({ type }) => type === SEGMENT_TYPE.PT_DYNAMIC)
    const entries = splitTableEntries(this.readSection(segment && { ...segment, size: segment.fileSize }), 2 * word)
    return entries
      .filter((entry) => this.#readUnsigned(entry, 0) === tag)
      .map((entry) => this.#readUnsigned(entry, word))
  }

  #readSections(): ElfSection[] {
    const { header, section } = this.#layout
    const entries = this.#readHeaderTable(header.sections, header.counts + 4)
    const readFileExtent = (entry: Buffer): Pick<ElfSection, 'offset' | 'size'> => ({
      offset: this.#readUnsigned(entry, section.offset),
      size: this.#readUnsigned(entry, section.size),
    })
    const stringTableEntry = entries[this.#readUnsigned(this.#header, header.counts + 8, 2)]
    const names = this.readSection(stringTableEntry && readFileExtent(stringTableEntry))
    return entries.map((entry) => ({
      name: readCString(names, this.#readUnsigned(entry, 0, 4)),
      type: this.#readUnsigned(entry, 4, 4),
      flags: this.#readUnsigned(entry, 8),
      address: this.#readUnsigned(entry, section.address),
      link: this.#readUnsigned(entry, section.link, 4),
      ...readFileExtent(entry),
    }))
  }

  /** The ELF header has the table's offset at `offsetField`, and its entry size and count at `entrySizeField`. */
  #readHeaderTable(offsetField: number, entrySizeField: number): Buffer[] {
    const size = this.#readUnsigned(this.#header, entrySizeField, 2)
    const count = this.#readUnsigned(this.#header, entrySizeField + 2, 2)
    return splitTableEntries(
      readFileRange(this.path, this.#readUnsigned(this.#header, offsetField), size * count),
      size,
    )
  }

  #readUnsigned(bytes: Buffer, offset: number, size: number = this.#layout.word): number {
    // No file is large enough to need the top two bytes of a word.
    const byteCount = Math.min(size, 6)
    return this.#header[5] === 1
      ? bytes.readUIntLE(offset, byteCount)
      : bytes.readUIntBE(offset + size - byteCount, byteCount)
  }
}

export function isSharedObject(path: string): boolean {
  return ElfFile.open(path)?.isSharedObject === true
}

export function hasSoname(path: string): boolean {
  const file = ElfFile.open(path)
  return file?.isSharedObject === true && file.getDynamicValues(DYNAMIC_TAG.DT_SONAME).length > 0
}

function readSegments(path: string): ElfSegment[] {
  return ElfFile.open(path)?.getSegments() ?? []
}

/** Returns an upper bound on the size of the file's TLS block, including alignment padding. */
export function getTlsSize(path: string): number {
  const segment = readSegments(path).find(({ type }) => type === SEGMENT_TYPE.PT_TLS)
  return segment ? segment.memorySize + segment.alignment : 0
}

/** Heuristically detects custom coroutines, implemented in assembly or on alternate signal stacks. */
export function hasStackSwitch(path: string): boolean {
  const isAarch64 = ElfFile.open(path)?.machine === EM_AARCH64
  return readSegments(path).some(({ type, flags, offset, fileSize }) => {
    if (type !== SEGMENT_TYPE.PT_LOAD) return false
    const readContent = (): string => readFileRange(path, offset, fileSize).toString('latin1')
    // The names of imported symbols are in the first segment.
    if (offset === 0 && /^(?=.*\0sigaltstack\0)(?=.*longjmp(_chk)?\0)/s.test(readContent())) return true
    if ((flags & PF_X) === 0) return false
    return isAarch64 ? hasAarch64StackSwitch(readFileRange(path, offset, fileSize)) : STACK_SWITCH.test(readContent())
  })
}

/** Whether `code` loads the stack pointer from a scratch register. */
function hasAarch64StackSwitch(code: Buffer): boolean {
  for (let offset = 0; offset + 4 <= code.length; offset += 4) {
    const instruction = code.readUInt32LE(offset)
    const isMove = (instruction & ~SOURCE_REGISTER_MASK) >>> 0 === MOVE_TO_STACK_POINTER
    if (isMove && (instruction & SOURCE_REGISTER_MASK) >> 5 <= LAST_SCRATCH_REGISTER) return true
  }
  return false
}
