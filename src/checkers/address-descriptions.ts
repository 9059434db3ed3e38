import type { AddressInfo } from '../findings/raw-finding.ts'
import { formatCount } from '../text.ts'

/** Message text that both checkers use, so that a finding reads the same under either. */

export function describeBlockAddress(
  distanceBytes: number,
  side: string,
  blockSize: number,
  isFreed: boolean,
): AddressInfo {
  const detail = `${formatCount(distanceBytes, 'byte')} ${side} a ${isFreed ? 'freed ' : ''}block of ${formatCount(blockSize, 'byte')}`
  return { detail, block: { isFreed, isPastEnd: side === 'after' } }
}

export function describeBlockEvent(isFreed: boolean): string {
  return `The block was ${isFreed ? 'freed' : 'allocated'}`
}

export function describeWildAddress(address: string): string {
  const value = BigInt(address)
  if (value === 0n) return 'the address is NULL'
  return value < 4096n
    ? `the address is ${formatCount(Number(value), 'byte')} past NULL`
    : `the address 0x${value.toString(16)} is in no block`
}
