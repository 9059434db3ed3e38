import { type CType, createArrayType, createPointerType, isCharacter } from '../values/c-type.ts'
import type { EncodedBlock, EncodedValue } from '../values/memory-access.ts'
import { formatStringLiteral } from './c-text.ts'
import { hasFlexibleArrayMember } from './c-types.ts'
import type { ProgramVariable } from './code-buffer.ts'
import type { EventOf } from './events.ts'
import { type CExpression, formatDereference } from './expressions.ts'
import { LiteralWriter, type ValueBytes } from './literals.ts'
import { getNameHint, type ProgramBuilder } from './program-builder.ts'
import { StoreWriter } from './store-writer.ts'

/** The program's storage for one of a call's string, array or object arguments. */
export interface ArgumentStorage {
  pointer: CExpression
  valueType: CType
  /** Formats the subobject at `path`. */
  formatPath(path: string): string
  /** Present if the storage is a local variable. */
  variable?: ProgramVariable
}

/** Allocates storage in the program for a call's string, array and object arguments. */
export class ArgumentBlocks {
  readonly storageByBlock = new Map<EncodedBlock, ArgumentStorage>()
  readonly #builder: ProgramBuilder
  readonly #call: EventOf<'call'>
  readonly #heapBlocks: EncodedBlock[]

  /** With `isExact` all blocks are on the heap, as memvet passes them. Otherwise they are literals and locals. */
  constructor(builder: ProgramBuilder, call: EventOf<'call'>, isExact: boolean) {
    this.#builder = builder
    this.#call = call
    const { blocks } = call
    const order = new Map(blocks.map((block, index) => [block, index]))
    // A local can point only to one that is declared before it.
    const hasBackwardLink = blocks.some(({ links }, index) =>
      links.some(({ target }) => (order.get(target) ?? 0) <= index),
    )
    this.#heapBlocks = blocks.filter((block) => isExact || hasBackwardLink || !this.#tryReserveStack(block))
    for (const block of this.#heapBlocks) this.storageByBlock.set(block, this.#allocateOnHeap(block))
    const isLinked = blocks.some(({ links }) => links.length > 0)
    for (const block of isLinked ? blocks.toReversed() : blocks)
      if (!this.storageByBlock.has(block)) this.storageByBlock.set(block, this.#declareLocal(block))
    for (const block of this.#heapBlocks) {
      const { pointer, valueType } = this.storageByBlock.get(block) as ArgumentStorage
      new StoreWriter(builder, { base: pointer, offset: 0 }, this.getValueBytes(block)).writeValue(valueType)
    }
  }

  getValueBytes({ bytes, unset, links }: EncodedValue): ValueBytes {
    const pointers = new Map(
      links.map(({ offset, target }) => [offset, (this.storageByBlock.get(target) as ArgumentStorage).pointer]),
    )
    return { bytes, unset, pointers }
  }

  writeFrees(): void {
    for (const block of this.#heapBlocks)
      this.#builder.code.addStatement(`free(${this.storageByBlock.get(block)?.pointer.text});`)
  }

  #tryReserveStack(block: EncodedBlock): boolean {
    const { bytes, unset, type } = block
    if (isConstString(block)) return true
    return bytes.length > 0 && !unset && !hasFlexibleArrayMember(type) && this.#builder.tryReserveStack(bytes.length)
  }

  #getValueType(block: EncodedBlock): CType {
    const { types } = this.#builder
    const isPlainText = typeof block.value === 'string' && block.type.kind === 'void'
    return types.getBlockType(isPlainText ? types.parse('char') : block.type, block.bytes.length)
  }

  #getNameHint(block: EncodedBlock): string {
    const { frame, offsets, called } = this.#call
    const link = frame.links.find(({ target }) => target === block)
    const parameterName = link && called.type.parameters[offsets.indexOf(link.offset)]?.name
    const isOutParameter = block.type.kind === 'pointer' && block.bytes.length === block.type.size
    const fallback = typeof block.value === 'string' ? 'text' : undefined
    return getNameHint(isOutParameter ? block.type : createPointerType(block.type), parameterName ?? fallback)
  }

  #allocateOnHeap(block: EncodedBlock): ArgumentStorage {
    const valueType = this.#getValueType(block)
    const variable = this.#builder.allocateBlock(valueType, block.bytes.length, this.#getNameHint(block))
    const formatPath = (path: string): string =>
      valueType.kind === 'array' ? `${variable}${path}` : formatDereference(`${variable}`, path)
    return { pointer: { text: `${variable}`, type: variable.type }, valueType, formatPath }
  }

  #declareLocal(block: EncodedBlock): ArgumentStorage {
    const { code, types } = this.#builder
    const valueType = this.#getValueType(block)
    if (isConstString(block)) {
      const text = formatStringLiteral(block.bytes.subarray(0, -1))
      const pointer = { text, type: types.parse('const char *') }
      return { pointer, valueType: createArrayType(block.type, 0), formatPath: () => text }
    }
    const value = new LiteralWriter(this.#builder, this.getValueBytes(block)).formatInitialiser({
      type: valueType,
      offset: 0,
    })
    const variable = code.defineVariable(this.#getNameHint(block), valueType, value)
    const pointer =
      valueType.kind === 'array'
        ? { text: `${variable}`, type: createPointerType(valueType.element) }
        : { text: `&${variable}`, type: createPointerType(valueType) }
    return { pointer, valueType, formatPath: (path) => `${variable}${path}`, variable }
  }
}

/** Whether the block is a narrow `const` string, which can be passed as a literal. */
function isConstString({ value, type }: EncodedBlock): boolean {
  const isWide = isCharacter(type) && type.size > 1
  return typeof value === 'string' && type.const && !isWide
}
