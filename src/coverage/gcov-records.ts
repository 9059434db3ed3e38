/** The format common to .gcno and .gcda files: a header, followed by records that have a tag and a length. */

export const FIELD_BYTES = 4
export const GCOV_TAG = {
  function: 0x01000000,
  blocks: 0x01410000,
  arcs: 0x01430000,
  lines: 0x01450000,
  counters: 0x01a10000,
  objectSummary: 0xa1000000,
  programSummary: 0xa3000000,
} as const

/** Returns the gcc major release that the format `version` belongs to. clang writes an old release's format. */
export function getGccRelease(version: number): number {
  const [first = '', second = ''] = String.fromCharCode(version >>> 24, (version >>> 16) & 0xff)
  return first < 'A' ? Number(first) : 10 * (first.charCodeAt(0) - 'A'.charCodeAt(0)) + Number(second)
}

/** Since gcc 12, lengths are in bytes instead of 4-byte fields, and the header has a checksum. */
export function isGcc12Format(version: number): boolean {
  return getGccRelease(version) >= 12
}

export function encodeFields(...values: number[]): Buffer {
  return Buffer.from(Uint32Array.from(values).buffer)
}

export function encodeRecord(version: number, tag: number, body: Buffer): Buffer {
  return Buffer.concat([encodeFields(tag, body.length / (isGcc12Format(version) ? 1 : FIELD_BYTES)), body])
}

/** Every read method throws a `RangeError` if it would read past the end of the buffer. */
export class GcovReader {
  readonly #bytes: Buffer
  readonly #version: number
  #offset = 0

  constructor(bytes: Buffer, version: number) {
    this.#bytes = bytes
    this.#version = version
  }

  get remainingFieldCount(): number {
    return Math.floor((this.#bytes.length - this.#offset) / FIELD_BYTES)
  }

  readUint32(): number {
    this.#offset += FIELD_BYTES
    return this.#bytes.readUInt32LE(this.#offset - FIELD_BYTES)
  }

  readCounter(): number {
    return this.readUint32() + this.readUint32() * 2 ** 32
  }

  readString(): string {
    return this.#readLengthPrefixed().toString().replace(/\0+$/, '')
  }

  *readRecords(): Generator<[tag: number, body: GcovReader]> {
    while (this.remainingFieldCount >= 2)
      yield [this.readUint32(), new GcovReader(this.#readLengthPrefixed(), this.#version)]
  }

  /** A negative length denotes counters that are all 0, and no data follows it. */
  #readLengthPrefixed(): Buffer {
    const size = Math.max(this.readUint32() | 0, 0) * (isGcc12Format(this.#version) ? 1 : FIELD_BYTES)
    if (this.#offset + size > this.#bytes.length)
      throw new RangeError(`The gcov record of ${size} bytes at offset ${this.#offset} is truncated.`)
    this.#offset += size
    return this.#bytes.subarray(this.#offset - size, this.#offset)
  }
}
