import { type Detour, encodeDetour, encodeUint64, getOriginalEntryAddress } from '../binary/detour.ts'
import { MemvetError } from '../errors.ts'
import { POINTER_SIZE_BYTES } from '../values/c-type.ts'
import { callHelper } from './helper-call.ts'
import type { Host } from './host.ts'

/** As for `mprotect`. */
export const PROTECTION = { readOnly: 1, writable: 3, code: 5 } as const

const ENTRY_POINTS = ['writePatch', 'makeIsland', 'findFunction', 'findOwner'] as const

/** Node's side of worker/patcher.c, in one host. */
export class Patcher {
  readonly #host: Host
  readonly #path: string

  constructor(host: Host, path: string) {
    this.#host = host
    this.#path = path
  }

  write(address: bigint, bytes: Buffer, protection: number): void {
    const frame = Buffer.concat([encodeUint64(BigInt(protection)), encodeUint64(BigInt(bytes.length)), bytes])
    if (this.#callEntryPoint('writePatch', address, frame, 1)[0]) return
    throw new MemvetError(
      'SYSTEM_REFUSED',
      "The system does not let memvet change the library's code, which a mock or a sweep of its own allocator needs. Let this process make code writable (SELinux: execmod and execmem; systemd: MemoryDenyWriteExecute=no).",
    )
  }

  /**
   * Relocates the first instructions of the function at `start` to a nearby page. Once `patch` is written at `start`,
   * calls go to the address that `makeStub` returns, and `real` calls the original function.
   */
  prepareDetour(detour: Detour, start: bigint, makeStub: (real: bigint) => bigint): { patch: Buffer; real: bigint } {
    const page = this.#callForAddress('makeIsland', start)
    if (page === 0n)
      throw new MemvetError('LIMIT_EXCEEDED', "No free address range for a detour near the library's code.")
    const real = getOriginalEntryAddress(detour, page)
    const { patch, island } = encodeDetour(detour, { start, island: page, stub: makeStub(real) })
    this.write(page, island, PROTECTION.code)
    return { patch, real }
  }

  /** Returns the address that the loader would resolve `name` to, or 0 if it is undefined. */
  findFunction(name: string): bigint {
    const frame = Buffer.alloc(Math.ceil((Buffer.byteLength(name) + 1) / POINTER_SIZE_BYTES) * POINTER_SIZE_BYTES)
    frame.write(name)
    return this.#callForAddress('findFunction', BigInt(frame.length), frame)
  }

  /** The start of the shared object that `address` is in; 0 for the heap. */
  findOwner(address: bigint): bigint {
    return this.#callForAddress('findOwner', address)
  }

  #callForAddress(task: (typeof ENTRY_POINTS)[number], address: bigint, frame = Buffer.alloc(0)): bigint {
    return this.#callEntryPoint(task, address, frame, POINTER_SIZE_BYTES).readBigUInt64LE()
  }

  #callEntryPoint(task: (typeof ENTRY_POINTS)[number], address: bigint, frame: Buffer, resultSize: number): Buffer {
    return callHelper(this.#host, { path: this.#path, entry: ENTRY_POINTS.indexOf(task), address, frame, resultSize })
  }
}
