import { inflateSync, zstdDecompressSync } from 'node:zlib'
import { MemvetError } from '../errors.ts'
import { type ElfFile, readCString } from './elf.ts'

/** Decodes the attribute forms (`DW_FORM_*`) of DWARF 2 to 5. */

export type AttributeValue = number | string | undefined

/** The sections and base offsets that a form may refer to. */
export interface FormContext {
  getSection(name: string): Buffer
  /** The offset of the unit's header, to which its references are relative. */
  unitOffset: number
  /** The offsets of the unit's contributions to `.debug_str_offsets` and `.debug_addr`. */
  strOffsetsBase: number
  addrBase: number
}

export const DW_FORM_implicit_const = 0x21
const SHF_COMPRESSED = 0x800
const CHDR_SIZE_BYTES = 24
const [ELFCOMPRESS_ZLIB, ELFCOMPRESS_ZSTD] = [1, 2]
/** A `.zdebug_` section, from `-gz=zlib-gnu`, starts with "ZLIB" and the uncompressed size. */
const ZDEBUG_HEADER_BYTES = 12

export function readDebugSection(file: ElfFile, name: string): Buffer {
  const section = file.findSection(`.debug_${name}`)
  if (!section) {
    const gnuSection = file.findSection(`.zdebug_${name}`)
    return gnuSection ? inflateSync(file.readSection(gnuSection).subarray(ZDEBUG_HEADER_BYTES)) : Buffer.alloc(0)
  }
  const content = file.readSection(section)
  if (!(section.flags & SHF_COMPRESSED)) return content
  const compressionType = content.readUInt32LE(0)
  if (compressionType === ELFCOMPRESS_ZLIB) return inflateSync(content.subarray(CHDR_SIZE_BYTES))
  if (compressionType === ELFCOMPRESS_ZSTD) return zstdDecompressSync(content.subarray(CHDR_SIZE_BYTES))
  throw new MemvetError(
    'UNSUPPORTED',
    `Section ${section.name} of ${file.path} has compression type ${compressionType}; expected zlib (1) or zstd (2). Build it with -gz=none.`,
  )
}

export class DwarfCursor {
  readonly #bytes: Buffer
  offset: number

  constructor(bytes: Buffer, offset = 0) {
    this.#bytes = bytes
    this.offset = offset
  }

  /** Reads `size` bytes, and returns at most the low 48 bits. */
  readUnsigned(size: number): number {
    this.offset += size
    return this.#bytes.readUIntLE(this.offset - size, Math.min(size, 6))
  }

  /** A LEB128 number, which has seven bits in each byte. */
  readLeb128(isSigned = false): number {
    let value = 0
    for (let weight = 1; ; weight *= 128) {
      const byte = this.readUnsigned(1)
      value += (byte & 127) * weight
      if (byte < 128) return isSigned && byte & 64 ? value - 128 * weight : value
    }
  }

  readString(): string {
    const value = readCString(this.#bytes, this.offset)
    this.offset = this.#bytes.indexOf(0, this.offset) + 1
    return value
  }

  skip(size: number): undefined {
    this.offset += size
  }
}

type FormReader = (cursor: DwarfCursor, context: FormContext) => AttributeValue
type NumberReader = (cursor: DwarfCursor) => number

const readLeb128: NumberReader = (cursor) => cursor.readLeb128()

function createFixedReader(size: number): NumberReader {
  return (cursor) => cursor.readUnsigned(size)
}

function createSkipReader(size: number | NumberReader): FormReader {
  return (cursor) => cursor.skip(typeof size === 'number' ? size : size(cursor))
}

function createReferenceReader(read: NumberReader): FormReader {
  return (cursor, { unitOffset }) => unitOffset + read(cursor)
}

function createStrpReader(name: string): FormReader {
  return (cursor, { getSection }) => readCString(getSection(name), cursor.readUnsigned(4))
}

function createStrxReader(read: NumberReader): FormReader {
  return (cursor, { getSection, strOffsetsBase }) =>
    readCString(getSection('str'), getSection('str_offsets').readUInt32LE(strOffsetsBase + 4 * read(cursor)))
}

function createAddrxReader(read: NumberReader): FormReader {
  return (cursor, { getSection, addrBase }) => getSection('addr').readUIntLE(addrBase + 8 * read(cursor), 6)
}

/** By `DW_FORM_*` code. References into other files, and location expressions, are skipped. */
const FORM_READERS: Record<number, FormReader> = {
  1: createFixedReader(8),
  3: createSkipReader(createFixedReader(2)),
  4: createSkipReader(createFixedReader(4)),
  5: createFixedReader(2),
  6: createFixedReader(4),
  7: createFixedReader(8),
  8: (cursor) => cursor.readString(),
  9: createSkipReader(readLeb128),
  10: createSkipReader(createFixedReader(1)),
  11: createFixedReader(1),
  12: createFixedReader(1),
  13: (cursor) => cursor.readLeb128(true),
  14: createStrpReader('str'),
  15: readLeb128,
  16: createFixedReader(4),
  17: createReferenceReader(createFixedReader(1)),
  18: createReferenceReader(createFixedReader(2)),
  19: createReferenceReader(createFixedReader(4)),
  20: createReferenceReader(createFixedReader(8)),
  21: createReferenceReader(readLeb128),
  22: (cursor, context) => readFormValue(cursor.readLeb128(), cursor, context),
  23: createFixedReader(4),
  24: createSkipReader(readLeb128),
  25: () => 1,
  26: createStrxReader(readLeb128),
  27: createAddrxReader(readLeb128),
  30: createSkipReader(16),
  31: createStrpReader('line_str'),
  32: createSkipReader(8),
  34: readLeb128,
  35: readLeb128,
  37: createStrxReader(createFixedReader(1)),
  38: createStrxReader(createFixedReader(2)),
  39: createStrxReader(createFixedReader(3)),
  40: createStrxReader(createFixedReader(4)),
  41: createAddrxReader(createFixedReader(1)),
  42: createAddrxReader(createFixedReader(2)),
  43: createAddrxReader(createFixedReader(3)),
  44: createAddrxReader(createFixedReader(4)),
}

/** Throws a `RangeError` for an unknown `form`, as for a read past the end of a section. */
export function readFormValue(form: number, cursor: DwarfCursor, context: FormContext): AttributeValue {
  const read = FORM_READERS[form]
  if (!read) throw new RangeError(`Cannot read a DWARF attribute: unknown form ${form}.`)
  return read(cursor, context)
}
