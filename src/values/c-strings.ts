import { isUtf8 } from 'node:buffer'
import { MemvetError } from '../errors.ts'
import { formatBriefValue } from '../text.ts'

/**
 * C strings: UTF-8 for `char`, and UTF-32 or UTF-16 for `wchar_t`. `characterSize` is in bytes.
 *
 * A byte that is not part of valid UTF-8 decodes to the lone surrogate U+DC00 + byte, which encodes back to that byte.
 * Valid text contains no lone surrogate, so the round trip is lossless and unambiguous.
 */

const ESCAPE_BASE = 0xdc00
const LONE_SURROGATE = /(\p{Surrogate})/u

/** The result includes the terminating NUL. */
export function encodeText(text: string, characterSize: number): Buffer {
  const terminated = `${text}\0`
  if (characterSize === 2) return Buffer.from(terminated, 'utf16le')
  if (characterSize === 4)
    return Buffer.from(Uint32Array.from(terminated, (character) => character.codePointAt(0) as number).buffer)
  if (!LONE_SURROGATE.test(terminated)) return Buffer.from(terminated)
  const parts = terminated.split(LONE_SURROGATE)
  return Buffer.concat(parts.map((part, index) => (index % 2 ? unescapeByte(part, text) : Buffer.from(part))))
}

function unescapeByte(surrogate: string, text: string): Buffer {
  const code = surrogate.charCodeAt(0)
  const byte = code - ESCAPE_BASE
  if (byte >= 0x80 && byte <= 0xff) return Buffer.of(byte)
  throw new MemvetError(
    'UNSUPPORTED',
    `The string ${formatBriefValue(text)} holds the lone surrogate U+${formatHex(code)}, which UTF-8 cannot encode. Pass the bytes that you mean as a Buffer.`,
  )
}

export function decodeText(bytes: Buffer, characterSize: number): string {
  if (characterSize === 1) return isUtf8(bytes) ? bytes.toString() : decodeWithEscapes(bytes)
  if (characterSize === 2) return bytes.toString('utf16le')
  const invalidTextError = findInvalidTextError(bytes, characterSize)
  if (invalidTextError) throw invalidTextError
  let text = ''
  for (let offset = 0; offset + characterSize <= bytes.length; offset += characterSize)
    text += String.fromCodePoint(bytes.readUInt32LE(offset))
  return text
}

/** Returns an error if `bytes` is wide text that no JS string can represent. */
export function findInvalidTextError(bytes: Buffer, characterSize: number): MemvetError | undefined {
  let previous = 0
  for (let offset = 0; characterSize === 4 && offset + characterSize <= bytes.length; offset += characterSize) {
    const code = bytes.readUInt32LE(offset)
    // JS would combine a high and a low surrogate into one character.
    const completesPair = previous >> 10 === 0xd800 >> 10 && code >> 10 === 0xdc00 >> 10
    if (code > 0x10ffff || completesPair) {
      return new MemvetError(
        'UNSUPPORTED',
        `A wide string holds 0x${formatHex(code)} at index ${offset / characterSize}, which is not a Unicode character. Read it as numbers, with array(n) on a Pointer from $.raw or field().`,
      )
    }
    previous = code
  }
  return undefined
}

function decodeWithEscapes(bytes: Buffer): string {
  // No byte gives more than one UTF-16 unit.
  const units = Buffer.allocUnsafe(2 * bytes.length)
  let writtenBytes = 0
  for (let offset = 0; offset < bytes.length;) {
    const leadByte = bytes[offset] as number
    const sequence = leadByte < 0x80 ? undefined : bytes.subarray(offset, offset + getUtf8SequenceLength(leadByte))
    if (sequence && isUtf8(sequence)) {
      writtenBytes += units.write(sequence.toString(), writtenBytes, 'utf16le')
      offset += sequence.length
    } else {
      writtenBytes = units.writeUInt16LE(sequence ? ESCAPE_BASE + leadByte : leadByte, writtenBytes)
      offset++
    }
  }
  return units.toString('utf16le', 0, writtenBytes)
}

function getUtf8SequenceLength(leadByte: number): number {
  if (leadByte >= 0xf0) return 4
  return leadByte >= 0xe0 ? 3 : 2
}

function formatHex(code: number): string {
  return code.toString(16).toUpperCase()
}

/** Returns the byte count before the first NUL, or `bytes.length` if there is no NUL. */
export function getTextSize(bytes: Buffer, characterSize: number): number {
  let size = 0
  while (size < bytes.length && bytes.readUIntLE(size, characterSize) !== 0) size += characterSize
  return size
}
