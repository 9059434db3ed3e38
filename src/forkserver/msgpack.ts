import { MemvetError } from '../errors.ts'

/**
 * The few kinds of msgpack value that the protocol uses, as in worker/msgpack.c. The packages for all of msgpack take
 * longer to load than a small test file takes to run.
 */

const TAG = {
  array: 0x90,
  nil: 0xc0,
  true: 0xc3,
  bytes32: 0xc6,
  unsigned32: 0xce,
  unsigned64: 0xcf,
  signed32: 0xd2,
  array32: 0xdd,
} as const
/** Below these limits, a number is a positive fixint and an array is a fixarray. */
const [FIXINT_LIMIT, FIXARRAY_LIMIT] = [0x80, 16]
const MAX_HEADER_BYTES = 9
const [INITIAL_CAPACITY_BYTES, MAX_RETAINED_BYTES] = [8192, 1 << 20]

export class MsgpackWriter {
  #bytes: Buffer = Buffer.allocUnsafeSlow(INITIAL_CAPACITY_BYTES)
  #size = 0

  /** Discards the written bytes, and leaves the first `reserved` bytes for the caller. */
  reset(reserved: number): void {
    if (this.#bytes.length > MAX_RETAINED_BYTES) this.#bytes = Buffer.allocUnsafeSlow(INITIAL_CAPACITY_BYTES)
    this.#size = reserved
  }

  /** The returned view is valid until the next `reset`. */
  getBytes(): Buffer {
    return this.#bytes.subarray(0, this.#size)
  }

  writeNumber(value: number): void {
    if (value >= 0 && value < FIXINT_LIMIT) this.#writeTag(value)
    else if (value > 0xffffffff) this.writeUint64(BigInt(value))
    else this.#writeHeader(value < 0 ? TAG.signed32 : TAG.unsigned32, value)
  }

  writeUint64(value: bigint): void {
    this.#writeTag(TAG.unsigned64)
    this.#size = this.#bytes.writeBigUInt64BE(BigInt.asUintN(64, value), this.#size)
  }

  writeBytes(value: Uint8Array | null): void {
    if (!value) this.#writeTag(TAG.nil)
    else {
      this.#writeHeader(TAG.bytes32, value.length)
      this.writeRaw(value)
    }
  }

  writeArrayHeader(length: number): void {
    if (length < FIXARRAY_LIMIT) this.#writeTag(TAG.array + length)
    else this.#writeHeader(TAG.array32, length)
  }

  writeRaw(value: Uint8Array): void {
    this.#ensureCapacity(value.length)
    this.#bytes.set(value, this.#size)
    this.#size += value.length
  }

  #writeTag(tag: number): void {
    this.#ensureCapacity(MAX_HEADER_BYTES)
    this.#bytes[this.#size++] = tag
  }

  #writeHeader(tag: number, value: number): void {
    this.#writeTag(tag)
    for (let shift = 24; shift >= 0; shift -= 8) this.#bytes[this.#size++] = value >>> shift
  }

  #ensureCapacity(additionalBytes: number): void {
    if (this.#size + additionalBytes <= this.#bytes.length) return
    const larger = Buffer.allocUnsafeSlow(
      Math.max(2 * this.#bytes.length, this.#size + additionalBytes + INITIAL_CAPACITY_BYTES),
    )
    this.#bytes.copy(larger, 0, 0, this.#size)
    this.#bytes = larger
  }
}

/** Reads what a host writes. Bytes come back as views of the message. */
export class MsgpackReader {
  readonly #bytes: Buffer
  readonly #bulkBuffers: Buffer[]
  #offset = 0

  /** Each `true` in the message is a placeholder for the next of `bulkBuffers`. */
  constructor(bytes: Buffer, bulkBuffers: Buffer[]) {
    this.#bytes = bytes
    this.#bulkBuffers = bulkBuffers
  }

  readValue(): unknown {
    const tag = this.#bytes[this.#advance(1)] as number
    if (tag < FIXINT_LIMIT) return tag
    if (tag >= TAG.array && tag < TAG.array + FIXARRAY_LIMIT) return this.#readArray(tag - TAG.array)
    switch (tag) {
      case TAG.nil:
        return null
      case TAG.true:
        return this.#bulkBuffers.shift()
      case TAG.unsigned32:
        return this.#readUint32()
      case TAG.unsigned64:
        return this.#bytes.readBigUInt64BE(this.#advance(8))
      case TAG.bytes32:
        return this.#bytes.subarray(this.#advance(this.#readUint32()), this.#offset)
      case TAG.array32:
        return this.#readArray(this.#readUint32())
      default:
        throw createCorruptMessageError()
    }
  }

  #readUint32(): number {
    return this.#bytes.readUInt32BE(this.#advance(4))
  }

  #readArray(length: number): unknown[] {
    const values = []
    while (values.length < length) values.push(this.readValue())
    return values
  }

  /** Skips `size` bytes, and returns their start offset. */
  #advance(size: number): number {
    this.#offset += size
    if (this.#offset > this.#bytes.length) throw createCorruptMessageError()
    return this.#offset - size
  }
}

function createCorruptMessageError(): MemvetError {
  return new MemvetError(
    'CHECKER_FAILED',
    "A message from the library's process is damaged. The library may have written to a descriptor or to memory that is not its own.",
  )
}
