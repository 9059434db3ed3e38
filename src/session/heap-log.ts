import { buildHeapLog } from '../build/host-helpers.ts'
import { getChecker } from '../checkers/descriptors.ts'
import { findMapping, type ObjectMapping, readMappings } from '../checkers/mappings.ts'
import { MemvetError } from '../errors.ts'
import type { Frame } from '../findings/finding.ts'
import { isCheckerFrame, isMemvetFrame, isSystemFrame } from '../findings/frames.ts'
import type { RawFrame } from '../findings/raw-finding.ts'
import { getVisibleFrames, toFrame } from '../findings/visible-frames.ts'
import { callHelper } from './helper-call.ts'
import type { Host } from './host.ts'
import type { Session } from './session.ts'

/** A stack that allocates. */
export interface AllocationSite {
  /** Return addresses, innermost first. */
  addresses: number[]
  /** Absent until `HeapLog.symbolizeSites` has resolved it. */
  stack?: Frame[]
}

/** `address` identifies a block within one host. */
export interface HeapListener {
  onAllocate(address: number, size: number, site: AllocationSite): void
  onFree(address: number): void
}

const [RESTART, TAKE] = [0, 1]
const NEW_SITE = 0
const HOST_FRAMES = 1
const WORD_BYTES = 8
const MAX_READ_BYTES = 16 * 1024 * 1024
const helperPaths = new Map<string, string>()

/** Node's side of worker/heap-log.c: the allocations and releases in one host, in their order. */
export class HeapLog {
  readonly #host: Host
  readonly #path: string
  /** The unwinder crashes at the false return address that ends a coroutine's stack. */
  readonly #canUnwind: boolean
  /** Indexed by site ID. Sites outside the library are undefined. */
  readonly #sites: (AllocationSite | undefined)[] = [undefined]
  #mappings: ObjectMapping[] = []

  constructor({ settings, built }: Session, host: Host) {
    this.#host = host
    this.#path = helperPaths.get(settings.checker) ?? buildHeapLog(getChecker(settings).hostBuildSpec)
    helperPaths.set(settings.checker, this.#path)
    this.#canUnwind = !built.switchesStacks
    this.#callHelper(RESTART, [true, this.#canUnwind])
  }

  stop(): void {
    this.#callHelper(RESTART, [false, false])
  }

  /** Sends `listener` all events since the previous call. */
  replay(listener: HeapListener): void {
    const log = this.#takeLog()
    const view = new DataView(log.buffer, log.byteOffset, log.length)
    const readWord = (index: number, mask = 0): number =>
      ((view.getUint32(index * WORD_BYTES + 4, true) ^ mask) >>> 0) * 2 ** 32 +
      ((view.getUint32(index * WORD_BYTES, true) ^ mask) >>> 0)
    const readBlockAddress = (index: number): number => readWord(index, -1)
    for (let position = 0; position < log.length / WORD_BYTES;) {
      if (readWord(position) === NEW_SITE) {
        const addresses = Array.from({ length: readWord(position + 1) }, (_, index) => readWord(position + 2 + index))
        this.#sites.push(this.#toSite(addresses))
        position += 2 + addresses.length
      } else {
        const [site, released, allocated] = [
          this.#sites[readWord(position)],
          readBlockAddress(position + 1),
          readBlockAddress(position + 2),
        ]
        if (released) listener.onFree(released)
        if (allocated && site) listener.onAllocate(allocated, readWord(position + 3), site)
        position += 4
      }
    }
  }

  /** Resolves each site's `stack`. The host must still be running. */
  symbolizeSites(): void {
    const sites = this.#sites.filter((site): site is AllocationSite => site !== undefined && !site.stack)
    const addresses = [...new Set(sites.flatMap((site) => site.addresses))]
    // A return address may be on the line after its call.
    const resolvedFrames = this.#host.monitor?.symbolizeAddresses(addresses.map((address) => BigInt(address - 1))) ?? []
    const frames = new Map<number, RawFrame[]>(
      addresses.map((address, index) => [address, resolvedFrames[index] ?? []]),
    )
    for (const site of sites)
      site.stack = getVisibleFrames(site.addresses.flatMap((address) => frames.get(address) ?? [])).map(toFrame)
  }

  /** Only the frames of the innermost call from JS determine whether the library made the allocation. */
  #toSite(addresses: number[]): AllocationSite | undefined {
    const end = addresses.indexOf(HOST_FRAMES)
    if (!this.#isLibraryAllocation(end < 0 ? addresses : addresses.slice(0, end))) return undefined
    return { addresses: addresses.filter((address) => address !== HOST_FRAMES) }
  }

  /** The loader allocates for memvet, and AddressSanitizer for each new thread. */
  #isLibraryAllocation(addresses: number[]): boolean {
    const isInLibrary = (address: number): boolean => {
      if (!findMapping(this.#mappings, address)) this.#mappings = readMappings(this.#host.pid)
      const frame = { object: findMapping(this.#mappings, address)?.object }
      return !isSystemFrame(frame) && !isCheckerFrame(frame) && !isMemvetFrame(frame)
    }
    return !this.#canUnwind || addresses.some(isInLibrary)
  }

  #takeLog(): Buffer {
    const result = this.#callHelper(TAKE, [], 3 * WORD_BYTES)
    const [address, size] = [result.readBigUInt64LE(0), Number(result.readBigUInt64LE(WORD_BYTES))]
    const chunks: Buffer[] = []
    for (let position = 0; position < size; position += MAX_READ_BYTES) {
      const request = {
        address: address + BigInt(position),
        size: Math.min(MAX_READ_BYTES, size - position),
        quietly: true,
      }
      chunks.push(this.#host.client.read(request).bytes ?? Buffer.alloc(0))
    }
    const log = Buffer.concat(chunks)
    if (log.length === size && result.readBigUInt64LE(2 * WORD_BYTES) === 0n) return log
    throw new MemvetError(
      'CHECKER_FAILED',
      'There was no memory left to record the allocations in, so the budget was not checked. Give it a smaller body.',
    )
  }

  #callHelper(entry: number, flags: boolean[], resultSize = 0): Buffer {
    const frame = Buffer.from(BigUint64Array.from(flags, BigInt).buffer)
    return Buffer.from(callHelper(this.#host, { path: this.#path, entry, frame, resultSize }))
  }
}
