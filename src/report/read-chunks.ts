import { closeSync, openSync, readSync } from 'node:fs'
import { getErrorMessage, MemvetError } from '../errors.ts'

const CHUNK_BYTES = 64 * 1024

/** PowerShell's `>` writes UTF-16. Without a BOM, it is detected by the zeros in every second byte of ASCII text. */
function detectEncoding(bytes: Buffer): string {
  if (bytes[0] === 0xff && bytes[1] === 0xfe) return 'utf-16le'
  if (bytes[0] === 0xfe && bytes[1] === 0xff) return 'utf-16be'
  const sample = bytes.subarray(0, 256)
  const countZeroBytes = (parity: number): number =>
    sample.filter((byte, index) => byte === 0 && index % 2 === parity).length
  const oddZeroExcess = countZeroBytes(1) - countZeroBytes(0)
  if (Math.abs(oddZeroExcess) <= sample.length / 4) return 'utf-8'
  return oddZeroExcess > 0 ? 'utf-16le' : 'utf-16be'
}

/** Reads until `buffer` is full or EOF, since a pipe may return short reads. */
function fillBuffer(descriptor: number, buffer: Buffer): Buffer {
  let size = 0
  while (size < buffer.length) {
    const bytesRead = readSync(descriptor, buffer, size, buffer.length - size, null)
    if (bytesRead === 0) break
    size += bytesRead
  }
  return buffer.subarray(0, size)
}

/** Yields the text of a file or a pipe of any size, in chunks. */
export function* readChunks(path: string): Generator<string> {
  let descriptor: number | undefined
  try {
    descriptor = openSync(path, 'r')
    const buffer = Buffer.allocUnsafe(CHUNK_BYTES)
    let bytes = fillBuffer(descriptor, buffer)
    const decoder = new TextDecoder(detectEncoding(bytes))
    for (; bytes.length > 0; bytes = fillBuffer(descriptor, buffer)) yield decoder.decode(bytes, { stream: true })
  } catch (error) {
    throw new MemvetError('INVALID_REPORT', `${path} cannot be read: ${getErrorMessage(error)}.`)
  } finally {
    if (descriptor !== undefined) closeSync(descriptor)
  }
}
