import { RESULT } from '../forkserver/protocol.ts'
import { type CType, createPointerType } from '../values/c-type.ts'
import { isAddress } from './address-map.ts'
import { ArgumentBlocks } from './arguments.ts'
import { isAggregate } from './c-types.ts'
import type { ProgramVariable } from './code-buffer.ts'
import { type EventOf, getResultFault, type ReplayStep } from './events.ts'
import { formatDereference, isPointerLike } from './expressions.ts'
import { LiteralWriter, type ValueBytes } from './literals.ts'
import { getNameHint, type ProgramBuilder } from './program-builder.ts'
import { StoreWriter } from './store-writer.ts'
import type { UninitialisedReads } from './uninitialised-reads.ts'

const DESCRIPTOR_PARAMETER = /fd|fil(e|des)|desc|sock|handle/i
const WCHAR_SIZE_BYTES = 4

/** Generates calls, and binds their results to variables. */
export class CallWriter {
  readonly #builder: ProgramBuilder
  readonly #uninitialisedReads: UninitialisedReads
  readonly #isExact: boolean
  readonly #descriptors = new Map<number, ProgramVariable>()

  constructor(builder: ProgramBuilder, uninitialisedReads: UninitialisedReads, isExact: boolean) {
    this.#builder = builder
    this.#uninitialisedReads = uninitialisedReads
    this.#isExact = isExact
  }

  /** `writeSteps` generates the call's callbacks. Returns the variables for the pointers that the call returned. */
  writeCall(step: ReplayStep<'call'>, writeSteps: (steps: ReplayStep[]) => void): ProgramVariable[] {
    const { owningVariables } = this.#builder
    const { event } = step
    const blocks = new ArgumentBlocks(this.#builder, event, this.#isExact)
    const call = this.#formatCall(event, blocks.getValueBytes(event.frame))
    this.#builder.setErrno(event.errno)
    const result = this.#defineResult(step, call)
    writeSteps(step.nestedSteps)
    const returnedPointers = [
      ...(result ? this.#bindResult(step, result) : []),
      ...this.#bindOutputBlocks(step, blocks),
    ]
    blocks.writeFrees()
    for (const variable of returnedPointers) owningVariables.add(variable)
    return returnedPointers
  }

  #formatCall({ called, address, types, offsets }: EventOf<'call'>, frame: ValueBytes): string {
    const { name, type, macro, isIndirect } = called
    const { bindingModel, built } = this.#builder.input
    const values = types.map((parameter, index) => {
      const isExact = macro !== undefined || index >= type.parameters.length
      return this.#formatArgument(
        { type: parameter, offset: offsets[index] as number },
        frame,
        isExact,
        type.parameters[index]?.name,
      )
    })
    if (macro) return `${name}(${this.#formatMacroArguments(macro, values, types).join(', ')})`
    if (bindingModel.variables.has(name)) return values.length > 0 ? `${name} = ${values[0]}` : name
    const argumentList = `(${values.join(', ')})`
    if (isIndirect) return `(${this.#builder.formatPointer(address, createPointerType(type))})${argumentList}`
    // JS called the function, not the macro that shadows it.
    const isHidden = built.header.macros.functionLike.some((candidate) => candidate.name === name)
    return isHidden ? `(${name})${argumentList}` : name + argumentList
  }

  #formatArgument(slot: { type: CType; offset: number }, frame: ValueBytes, isExact: boolean, parameter = ''): string {
    const { type, offset } = slot
    const mayBeDescriptor = type.kind === 'integer' && type.size === 4 && DESCRIPTOR_PARAMETER.test(parameter)
    const descriptor = mayBeDescriptor ? this.#descriptors.get(frame.bytes.readInt32LE(offset)) : undefined
    if (descriptor) return `${descriptor}`
    const literals = new LiteralWriter(this.#builder, frame)
    if (!literals.isUninitialised(slot)) return literals.formatExpression(slot, isExact)
    // A literal would initialise the members that C left uninitialised.
    const variable = this.#builder.code.defineVariable(getNameHint(type), type)
    const base = { text: `&${variable}`, type: createPointerType(variable.type) }
    new StoreWriter(this.#builder, { base, offset: -offset }, frame).writeValue(type, offset)
    return `${variable}`
  }

  #formatMacroArguments(
    macro: NonNullable<EventOf<'call'>['called']['macro']>,
    values: string[],
    types: CType[],
  ): string[] {
    let nextIndex = 0
    return macro.args.map(({ text, isLvalue }) => {
      if (text !== undefined) return text
      const [value, type] = [values[nextIndex] as string, types[nextIndex++] as CType]
      // A macro may not parenthesise its parameters, and braces do not protect a comma in its arguments.
      const parenthesise = (inner: string): string => (/^[\w\0]+$|^"/.test(inner) ? inner : `(${inner})`)
      if (isLvalue) return parenthesise(formatDereference(value, ''))
      // As under memvet, the macro assigns to a copy of the argument.
      return macro.assigns ? `${this.#builder.code.defineVariable('argument', type, value)}` : parenthesise(value)
    })
  }

  #defineResult(
    { event: { called }, returnsDescriptor }: ReplayStep<'call'>,
    call: string,
  ): ProgramVariable | undefined {
    const { code, input } = this.#builder
    const { result } = called.type
    if (result.kind === 'void') {
      code.addStatement(`${call};`)
      return undefined
    }
    const isValue = called.macro !== undefined || input.bindingModel.variables.has(called.name)
    const hint =
      isPointerLike(result) || isAggregate(result) ? getNameHint(result) : returnsDescriptor ? 'fd' : 'result'
    const variable = code.defineVariable(hint, result, call, isValue ? `(void)(${call});` : `${call};`)
    // The compiler would eliminate a read whose value is unused.
    if (isValue && input.finding?.call?.name === called.name) code.addStatement(`(void)${variable};`)
    return variable
  }

  #bindResult(step: ReplayStep<'call'>, result: ProgramVariable): ProgramVariable[] {
    const { event, returnEvent, returnsDescriptor, serial } = step
    const builder = this.#builder
    const slot = { type: event.called.type.result, offset: 0 }
    const isPointer = slot.type.kind === 'pointer'
    if (!returnEvent) return isPointer ? [result] : []
    const { reply, form } = returnEvent
    if (returnsDescriptor) this.#descriptors.set(reply.result.readInt32LE(), result)
    if (getResultFault(step) === 'unset') {
      builder.writeCheckedRead(`&${result}`, reply.result.length)
      return []
    }
    this.#uninitialisedReads.replayReads(reply.result, slot, () => `&${result}`)
    if (!isPointerLike(slot.type)) return builder.bindPointers(slot, reply.result, serial, (path) => `${result}${path}`)
    const address = reply.result.readBigUInt64LE()
    if (getResultFault(step) === 'text')
      builder.writeCheckedStringRead(
        { base: { text: `${result}`, type: result.type }, offset: 0 },
        form === RESULT.text ? 1 : WCHAR_SIZE_BYTES,
      )
    if (!isAddress(address, slot.type)) return []
    builder.addresses.bindVariable(address, result, serial)
    return [result]
  }

  #bindOutputBlocks({ event, returnEvent, serial }: ReplayStep<'call'>, blocks: ArgumentBlocks): ProgramVariable[] {
    return event.blocks.flatMap((block, index) => {
      const bytes = returnEvent?.reply.blocks[index]?.bytes
      const storage = blocks.storageByBlock.get(block)
      if (!bytes || !storage) return []
      const { valueType, pointer, variable, formatPath } = storage
      const slot = { type: valueType, offset: 0 }
      this.#uninitialisedReads.replayReads(bytes, slot, () => pointer.text)
      // A pointer that the call did not modify is already bound to a variable.
      const changed = Buffer.from(bytes)
      for (let offset = 0; offset + 8 <= bytes.length; offset += 8)
        if (bytes.compare(block.bytes, offset, offset + 8, offset, offset + 8) === 0)
          changed.fill(0, offset, offset + 8)
      if (!variable || !isPointerLike(valueType)) return this.#builder.bindPointers(slot, changed, serial, formatPath)
      if (!isAddress(changed.readBigUInt64LE(), valueType)) return []
      this.#builder.addresses.bindVariable(changed.readBigUInt64LE(), variable, serial)
      return [variable]
    })
  }
}
