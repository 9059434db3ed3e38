import { MemvetError } from '../errors.ts'

/** The maximum size that one call, read or write can transfer. */
const MAX_TRANSFER_BYTES: number = 512 * 1024 * 1024

export function requireTransferWithinLimit(size: number, operation: string): void {
  if (size <= MAX_TRANSFER_BYTES) return
  throw new MemvetError(
    'LIMIT_EXCEEDED',
    `${operation} would move ${size} bytes, and the limit is ${MAX_TRANSFER_BYTES} (512 MiB). Pass the data in parts, or keep it in a block from $.new.`,
  )
}
