import { MemvetError } from '../../errors.ts'
import { RESULT, type Reply } from '../../forkserver/protocol.ts'
import { decodeText } from '../../values/c-strings.ts'
import { type CType, isCharacter, type PointerType } from '../../values/c-type.ts'
import { decodeValue } from '../../values/decode.ts'
import { createPointer, Pointer } from '../../values/pointer.ts'
import { getValueSize } from '../../values/scalars.ts'
import { getLengthParameterIndex, getResultConversion } from '../bindings/result-conversion.ts'
import type { Target } from './function-caller.ts'
import type { LibraryMemory } from './library-memory.ts'

export interface ResultDecoder {
  size: number
  /** One of `RESULT`: what the host checks and reads before it frees the arguments. */
  form: number
  /** Whether the arguments stay allocated until `convert` returns, since the result may point into one. */
  retainsBlocks: boolean
  borrowsText: boolean
  convert(reply: Reply<'call'>, args: unknown[]): unknown
}

export function createResultDecoder(memory: LibraryMemory, target: Target): ResultDecoder {
  const type = target.type.result
  const conversion = getResultConversion(target)
  const isScalar = type.kind !== 'record' && type.kind !== 'complex' && type.kind !== 'void'
  const defaults = {
    size: getValueSize(type),
    form: isScalar ? RESULT.scalar : RESULT.any,
    retainsBlocks: false,
    borrowsText: false,
  }
  const slot = { type, offset: 0 }
  // The host has already checked a scalar, so an uninitialised one here has a suppressed finding.
  const decodeResult = ({ result: bytes, unset }: Reply<'call'>): unknown =>
    decodeValue(memory, slot, { bytes, unset: isScalar ? null : unset }, 'the result')

  if (conversion === 'bigint') return { ...defaults, convert: (reply) => BigInt(decodeResult(reply) as number) }
  if (conversion === 'value' || conversion === 'count') return { ...defaults, convert: decodeResult }
  const pointee: CType = (type as PointerType).target
  const characterSize = isCharacter(pointee) ? pointee.size : 1
  const borrowsText = !target.free
  // The host reads text with 1- or 4-byte characters itself. With -fshort-wchar, characters have 2 bytes.
  if (conversion === 'text' && characterSize !== 2) {
    const convert = createCopyingConverter(memory, target, (_, reply) =>
      decodeText(reply.text ?? Buffer.alloc(0), characterSize),
    )
    return { ...defaults, form: characterSize === 1 ? RESULT.text : RESULT.wideText, borrowsText, convert }
  }
  const lengthIndex = conversion === 'text' ? undefined : getLengthParameterIndex(target)
  const convert = createCopyingConverter(memory, target, (pointer, _, args) => {
    if (lengthIndex === undefined) return createPointer({ memory, address: pointer.address }, pointee).string()
    const bytes = pointer.bytes(characterSize * readLengthArgument(args[lengthIndex]))
    return target.settings.returns === 'string' ? decodeText(bytes, characterSize) : bytes
  })
  return { ...defaults, retainsBlocks: true, borrowsText, convert }
}

/** Converts a pointer result by copying its pointee. JS keeps only the copy, so the pointer is no leak-check root. */
function createCopyingConverter(
  memory: LibraryMemory,
  target: Target,
  copyPointee: (pointer: Pointer, reply: Reply<'call'>, args: unknown[]) => unknown,
): ResultDecoder['convert'] {
  return (reply, args) => {
    const address = reply.result.readBigUInt64LE(0)
    if (address === 0n) return null
    const pointer = createPointer({ memory, address }, memory.parseType('void'))
    const freeResult = (): void => memory.runPreservingErrno(() => target.free?.(pointer))
    let result: unknown
    try {
      result = copyPointee(pointer, reply, args)
    } catch (error) {
      // Text that cannot be decoded is still in a valid block, which must not leak.
      if (error instanceof MemvetError && error.code === 'UNSUPPORTED') freeResult()
      throw error
    }
    freeResult()
    return result
  }
}

/** `argument` is the length itself, or a Pointer or an array into which C wrote the length. */
function readLengthArgument(argument: unknown): number {
  if (argument instanceof Pointer) return Number(argument.value)
  if (typeof argument !== 'object' || argument === null) return Number(argument)
  return Number((argument as ArrayLike<unknown>)[0] ?? argument)
}
