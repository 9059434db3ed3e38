import { createPointerType } from '../values/c-type.ts'
import { isAddress } from './address-map.ts'
import type { EventOf, ReplayStep } from './events.ts'
import { findObjectAt, findObjectOfType, isPointerLike } from './expressions.ts'
import { getLastMemberName, getNameHint, type ProgramBuilder } from './program-builder.ts'
import { StoreWriter } from './store-writer.ts'
import type { UninitialisedReads } from './uninitialised-reads.ts'

const WORD_SIZE_BYTES = 8

/** Generates the statements that replay JS's own accesses to C memory. */
export class MemoryAccessWriter {
  readonly #builder: ProgramBuilder
  readonly #uninitialisedReads: UninitialisedReads
  /** The names of pointer constants, by the address at which each value is stored. */
  readonly #constants = new Map<bigint, string>()

  constructor(builder: ProgramBuilder, uninitialisedReads: UninitialisedReads) {
    this.#builder = builder
    this.#uninitialisedReads = uninitialisedReads
    const { bindingModel, built, addressTable } = builder.input
    for (const [name, constant] of bindingModel.constants) {
      const address = constant.kind === 'pointer' && addressTable.get(constant.addressIndex)
      if (address) this.#constants.set(address, name)
    }
    for (const [index, address] of addressTable) {
      const entry = bindingModel.declared.get(built.header.symbols[index]?.name ?? '')
      if (!entry || address === 0n) continue
      const { name } = entry.symbol
      const type = entry.getType()
      if (entry.isFunction)
        builder.addresses.addNamedAddress(address, () => ({ text: name, type: createPointerType(type) }))
      else if (type.kind !== 'array')
        builder.addresses.addGlobal(address, type.size ?? 1, { text: `&${name}`, type: createPointerType(type) })
      else builder.addresses.addGlobal(address, type.size ?? 1, { text: name, type: createPointerType(type.element) })
    }
  }

  writeAllocation({ event: { address, size, type }, serial }: ReplayStep<'allocate'>): void {
    const knownType = type.kind === 'void' ? this.#builder.types.parse('char') : type
    this.#builder.addresses.addBlock(address, size, this.#builder.allocateBlock(knownType, size), serial)
  }

  writeFree({ address, isAutomatic }: EventOf<'free'>): void {
    const { code, requirements, types, addresses } = this.#builder
    requirements.add('stdlib.h')
    const block = isAutomatic ? addresses.getBlock(address)?.text : undefined
    code.addStatement(`free(${block ?? this.#builder.formatPointer(address, types.parse('void *'))});`)
    addresses.removeBlock(address)
  }

  writeStore({ address, image }: EventOf<'write'>): void {
    const store = new StoreWriter(this.#builder, this.#builder.resolveAddress(address), image)
    const type = 'type' in image ? this.#builder.types.getBlockType(image.type, image.bytes.length) : image.valueType
    if (type) store.writeValue(type)
    else store.writeBitFields()
  }

  /** A read appears in the program only if it caused a finding, or returned a pointer that is used. */
  writeRead({ event: { address, size, type: readType, bytes }, serial }: ReplayStep<'read'>): void {
    const builder = this.#builder
    const { addresses, code, expressions, types } = builder
    const constant = this.#constants.get(address)
    const pointer = (): string => expressions.formatAddress(builder.resolveAddress(address), 'const void *')
    if (!bytes) {
      builder.writeCheckedRead(pointer(), size)
      return
    }
    const voidPointer = types.parse('void *')
    if (constant) {
      // The constant's type is unknown, so `long` forces a cast at every use.
      addresses.addNamedAddress(bytes.readBigUInt64LE(), () => ({ text: constant, type: types.parse('long') }))
      return
    }
    this.#uninitialisedReads.replayReads(bytes, { type: { ...voidPointer, size }, offset: 0 }, pointer)
    const start = bytes.length >= WORD_SIZE_BYTES ? addresses.findLocation(address) : undefined
    for (let offset = 0; start && offset + WORD_SIZE_BYTES <= bytes.length; offset += WORD_SIZE_BYTES) {
      const value = bytes.readBigUInt64LE(offset)
      if (!isAddress(value, readType)) continue
      const location = { ...start, offset: start.offset + offset }
      const knownType = readType && isPointerLike(readType) ? readType : undefined
      const object = knownType ? findObjectOfType(location, knownType) : findObjectAt(location, isPointerLike)
      const { text, type } = object ?? {
        text: expressions.formatLvalue(location, knownType ?? voidPointer),
        type: knownType ?? voidPointer,
      }
      const variable = code.defineVariable(getNameHint(type, getLastMemberName(text)), type, text)
      addresses.bindVariable(value, variable, serial)
      // An out-parameter that JS allocated returns ownership of a pointer, as a result does.
      if (addresses.getBlock(address)) builder.owningVariables.add(variable)
    }
  }

  writeInvalidStringRead({ address, unit }: EventOf<'bad-text'>): void {
    this.#builder.writeCheckedStringRead(this.#builder.resolveAddress(address), unit)
  }

  writeUninitialisedRead({ where, value }: EventOf<'unset'>): void {
    const builder = this.#builder
    if (this.#uninitialisedReads.isReplayed(value)) return
    if (where)
      builder.writeCheckedRead(
        builder.expressions.formatAddress(builder.resolveAddress(where.address), 'const void *'),
        where.size,
      )
    else builder.addIncompleteReason('JS read an uninitialised value in a copy that no recorded call gave.')
  }
}
