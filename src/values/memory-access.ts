import type { AnyFunction } from '../options.ts'
import type { CType, FunctionType } from './c-type.ts'

/** Bytes that were read from C. */
export interface NativeBytes {
  bytes: Buffer
  /** The undefined-bit mask: one set bit for each uninitialised bit of `bytes`. */
  unset?: Buffer | null
  /** The C address of `bytes`. Valid only during decoding. */
  address?: bigint
}

/** Bytes to send to C, with the blocks that their pointers reference. */
export interface EncodedValue extends NativeBytes {
  links: { offset: number; target: EncodedBlock }[]
  /** The type of the contents, if they are exactly one value. */
  valueType?: CType
}

/** The range of an uninitialised value within bytes that were read from C. */
export interface UninitialisedValue {
  bytes: Buffer
  offset: number
  size: number
}

/** An encoded JS string, array or object, which needs its own C heap block. */
export interface EncodedBlock extends EncodedValue {
  value: unknown
  /** The element type. */
  type: CType
}

/** When, and in which process, JS received a pointer. Opaque except to `MemoryAccess`. */
type PointerOrigin = object

/** An address in a library's memory. Without `origin`, the address is valid in all of the library's processes. */
export interface MemoryLocation {
  memory: MemoryAccess
  address: bigint
  origin?: PointerOrigin
}

/** The operations that value conversions need from a loaded library. Any method may throw a `MemoryError`. */
export interface MemoryAccess {
  parseType(text: string): CType
  /** Registers a pointer from C as a leak-check root until the current scope ends. */
  receivePointer(address: bigint): MemoryLocation
  /** Registers a 64-bit integer from C as a leak-check root, since the integer may be a handle. */
  receiveInteger(value: number | bigint): void
  /** Returns the address to pass to C. Throws if the pointer is stale. */
  getAddress(location: MemoryLocation): bigint
  /** `type` is given when the range holds exactly one value. */
  read(location: MemoryLocation, size: number, type?: CType): NativeBytes
  /** Reads without reporting findings, for printing. Returns `undefined` if the memory is inaccessible. */
  peek(location: MemoryLocation, size: number): NativeBytes | undefined
  /** Reads a NUL-terminated string whose characters are `characterSize` bytes wide. */
  readText(location: MemoryLocation, characterSize: number): Buffer
  write(location: MemoryLocation, encoded: EncodedValue): void
  /** Reports that JS read an uninitialised value. */
  reportUninitialisedRead(
    description: string,
    range?: { address: bigint; size: number },
    value?: UninitialisedValue,
  ): void
  /** Returns the address of a C stub that calls `fn`. */
  getCallbackAddress(fn: AnyFunction, type: FunctionType): bigint
  /** Returns a JS function that calls the C function at `location`. */
  wrapFunctionPointer(location: MemoryLocation, type: FunctionType): AnyFunction
}

export function offsetLocation(location: MemoryLocation, byteCount: number): MemoryLocation {
  return { ...location, address: BigInt.asUintN(64, location.address + BigInt(byteCount)) }
}

export function allocateEncodedValue(size: number): EncodedValue {
  return { bytes: Buffer.allocUnsafe(size).fill(0), links: [] }
}
