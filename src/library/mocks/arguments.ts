import { constants } from 'node:fs'
import { getTextSize } from '../../values/c-strings.ts'
import {
  type CType,
  type FunctionType,
  formatDeclaration,
  getTypeSize,
  isStringPointer,
  POINTER_SIZE_BYTES,
} from '../../values/c-type.ts'
import { decodeValue } from '../../values/decode.ts'
import { Pointer } from '../../values/pointer.ts'
import { parseFormatTypes } from '../../values/variadic.ts'
import { alignToSlot } from '../calls/callback-runner.ts'
import type { LibraryMemory } from '../calls/library-memory.ts'
import type { MockPlan } from './plan/planner.ts'

/** Converts the arguments of an intercepted call to the values that a mock receives. */

const INITIAL_CHUNK_BYTES = 256
const LENGTH_PARAMETER_NAME = /len|size|count|^n[A-Z]|^n$/i
/** The layout of x86-64's `va_list`. `gp_offset` and `fp_offset` count the consumed bytes of the register save area. */
const VA_LIST = {
  gpOffset: 0,
  fpOffset: 4,
  overflowArgArea: 8,
  regSaveArea: 16,
  size: 24,
  gpOffsetEnd: 48,
  fpOffsetEnd: 176,
}
const O_TMPFILE = 0o20000000
/** The index of the flags parameter, for functions that take a mode only when they may create the file. */
const OPEN_FLAGS_INDEXES = new Map([
  ['open', 1],
  ['open64', 1],
  ['openat', 2],
  ['openat64', 2],
])

/** Returns the string at `pointer` if it ends in valid, initialised memory, else `pointer`. Raises no finding. */
export function readStringIfTerminated(
  memory: LibraryMemory,
  pointer: Pointer,
  characterSize: number,
): string | Pointer {
  if (!memory.session.runningHost?.monitor) return pointer.string()
  let { address } = pointer
  // The size of the block is unknown, so the chunk size is halved when a read passes its end.
  for (let size = INITIAL_CHUNK_BYTES; size >= characterSize;) {
    const chunk = memory.peek({ memory, address }, size)
    const isInitialised = chunk && !chunk.unset
    if (isInitialised && getTextSize(chunk.bytes, characterSize) < size) return pointer.string()
    if (isInitialised) address += BigInt(size)
    else size /= 2
  }
  return pointer
}

/** Converts each `const char *` to a string, as for a callback. One that may have a length argument may lack a NUL. */
export function convertStringArguments(
  memory: LibraryMemory,
  parameters: FunctionType['parameters'],
  values: unknown[],
): unknown[] {
  return values.map((value, index) => {
    const { type, name } = parameters[index] as FunctionType['parameters'][number]
    if (!(value instanceof Pointer) || !isStringPointer(type) || !type.target.const) return value
    const mayHaveLength = name === VARIADIC_PARAMETER_NAME || parameters.some(isPossibleLength)
    return mayHaveLength ? readStringIfTerminated(memory, value, getTypeSize(type.target)) : value.string()
  })
}

/** The parameter name given to each variadic argument. */
export const VARIADIC_PARAMETER_NAME = '...'

function isPossibleLength({ name = '', type }: FunctionType['parameters'][number]): boolean {
  const isEndPointer = isStringPointer(type) && /end|limit|last/i.test(name)
  return (
    isEndPointer ||
    (type.kind === 'integer' &&
      (LENGTH_PARAMETER_NAME.test(name) || type.aliases.some((alias) => /size|len/i.test(alias))))
  )
}

/** The C types of the variadic arguments, where the function's open flags or format string determine them. */
export function inferVariadicTypes({ name, format }: MockPlan, fixedArguments: unknown[]): string[] {
  const flags = fixedArguments[OPEN_FLAGS_INDEXES.get(name) ?? -1]
  if (typeof flags === 'number') return flags & (constants.O_CREAT | O_TMPFILE) ? ['unsigned'] : []
  const text = format && fixedArguments[format.parameter]
  const types = format && typeof text === 'string' ? parseFormatTypes(text, format.style) : undefined
  // A format with positional arguments may skip an argument, whose type is then unknown.
  return !types || Array.from(types).includes(undefined as never) ? [] : types
}

/** Reads arguments of `types` from the `va_list` at `address`, without modifying the list. */
export function readVariadicArguments(memory: LibraryMemory, address: bigint, types: CType[], name: string): unknown[] {
  const { bytes: vaList } = memory.read({ memory, address }, VA_LIST.size)
  const regSaveArea = vaList.readBigUInt64LE(VA_LIST.regSaveArea)
  let gpOffset = vaList.readUInt32LE(VA_LIST.gpOffset)
  let fpOffset = vaList.readUInt32LE(VA_LIST.fpOffset)
  let overflowArgArea = Number(vaList.readBigUInt64LE(VA_LIST.overflowArgArea))
  const takeArgumentAddress = (type: CType): bigint => {
    const size = getTypeSize(type)
    if (type.kind === 'float' && size === 8 && fpOffset < VA_LIST.fpOffsetEnd) {
      fpOffset += 16
      return regSaveArea + BigInt(fpOffset - 16)
    }
    if (type.kind !== 'float' && gpOffset < VA_LIST.gpOffsetEnd) {
      gpOffset += POINTER_SIZE_BYTES
      return regSaveArea + BigInt(gpOffset - POINTER_SIZE_BYTES)
    }
    const start = size > POINTER_SIZE_BYTES ? alignToSlot(overflowArgArea) : overflowArgArea
    overflowArgArea = start + Math.max(size, POINTER_SIZE_BYTES)
    return BigInt(start)
  }
  return types.map((type, index) => {
    const source = memory.read({ memory, address: takeArgumentAddress(type) }, getTypeSize(type))
    return decodeValue(memory, { type, offset: 0 }, source, `variadic argument ${index + 1} of the mock of ${name}()`)
  })
}

/** Parses the type name `text`, and promotes the type as for a variadic argument. */
export function parseVariadicType(memory: LibraryMemory, text: string): CType {
  const type = memory.parseType(text)
  if (type.kind === 'float') return type.size < 8 ? memory.parseType('double') : type
  if (['integer', 'bool', 'pointer'].includes(type.kind) && getTypeSize(type) <= POINTER_SIZE_BYTES) return type
  throw new TypeError(
    `A mock cannot take ${formatDeclaration(type)} as a variadic argument. Only numbers and pointers can be read.`,
  )
}
