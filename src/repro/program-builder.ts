import type { Finding } from '../findings/finding.ts'
import type { BindingModel } from '../library/bindings/binding-model.ts'
import { type CType, createPointerType } from '../values/c-type.ts'
import { AddressMap, isAddress } from './address-map.ts'
import { formatComment } from './c-text.ts'
import { iterateScalars, type Subobject, TypeWriter } from './c-types.ts'
import { CodeBuffer, NameAllocator, type ProgramVariable } from './code-buffer.ts'
import type { EventOf, ReplayStep } from './events.ts'
import { ExpressionWriter, isPointerLike, type PointerLocation } from './expressions.ts'
import type { Recording } from './recorder.ts'

/** The recording and the finding that a program is generated from. */
export interface ReproducerInput extends Recording {
  bindingModel: BindingModel
  /** Absent if the program is expected to have no finding. */
  finding: Finding | undefined
}

/** A standard header or helper function that the program's preamble must provide. */
export type PreambleRequirement = `${string}.h` | 'inspect' | 'wipe-stack'

const UNKNOWN_POINTER_REASON = 'A pointer that no recorded call gave is written as the number that it was.'
/** The alignment that `malloc` guarantees. */
const MALLOC_ALIGNMENT_BYTES = 16
const MAX_LOCAL_BYTES = 4096
/** Valgrind treats a 2 MB frame as a stack switch. */
const MAX_TOTAL_STACK_BYTES = 1 << 19

/** The state of a program during generation. */
export class ProgramBuilder {
  readonly input: ReproducerInput
  readonly types: TypeWriter
  readonly code: CodeBuffer
  readonly names: NameAllocator
  readonly expressions: ExpressionWriter
  readonly addresses = new AddressMap()
  readonly requirements = new Set<PreambleRequirement>()
  readonly incompleteReasons = new Set<string>()
  /** The top-level steps that use a pointer which no earlier step returns. */
  readonly unresolvedSteps = new Set<ReplayStep>()
  /** The variables that may be a block's only reference: the results of calls, and the program's own blocks. */
  readonly owningVariables = new Set<ProgramVariable>()
  /** The allocation that the program makes fail. */
  injectedFailure: EventOf<'fail'> | undefined
  /** The top-level step that is being generated. */
  currentStep: ReplayStep | undefined
  readonly #headerNames: Set<string>
  #stackBytes = 0

  constructor(input: ReproducerInput) {
    const { built, bindingModel } = input
    const { types, symbols, enumerators } = built.header
    this.input = input
    this.types = new TypeWriter(built, bindingModel)
    this.code = new CodeBuffer(this.types)
    this.expressions = new ExpressionWriter(this.types)
    const macros = [
      bindingModel.exports,
      bindingModel.constants,
      bindingModel.macros,
      bindingModel.variables,
      bindingModel.unsupportedMacros,
    ]
    this.#headerNames = new Set([
      ...Object.keys(types.typedefs),
      ...symbols.map(({ name }) => name),
      ...enumerators,
      ...macros.flatMap((names) => [...names.keys()]),
    ])
    this.names = new NameAllocator((name) => this.isNameTaken(name))
  }

  /** Whether the header declares `name`. */
  isNameTaken(name: string): boolean {
    return this.#headerNames.has(name)
  }

  /** A name for one of the program's own functions that does not collide with the header's. */
  getUniqueName(name: string): string {
    return this.isNameTaken(name) ? this.getUniqueName(`${name}_`) : name
  }

  /** Reserves `size` bytes of stack, and returns false if that would exceed a limit. */
  tryReserveStack(size: number): boolean {
    const fits = size <= MAX_LOCAL_BYTES && this.#stackBytes + size <= MAX_TOTAL_STACK_BYTES
    if (fits) this.#stackBytes += size
    return fits
  }

  /** `errno` is `undefined` if JS did not assign it. */
  setErrno(errno: number | undefined): void {
    if (errno === undefined) return
    this.requirements.add('errno.h')
    this.code.addStatement(`errno = ${errno};`)
  }

  /** Reports what is not replayed, both in the file's header comment and where it first occurs. */
  addIncompleteReason(reason: string): void {
    if (!this.incompleteReasons.has(reason)) this.code.addStatement(formatComment([`Not replayed: ${reason}`]))
    this.incompleteReasons.add(reason)
  }

  resolveAddress(address: bigint): PointerLocation {
    const location = this.addresses.findLocation(address)
    if (location) return location
    if (isAddress(address)) {
      this.addIncompleteReason(UNKNOWN_POINTER_REASON)
      if (this.currentStep) this.unresolvedSteps.add(this.currentStep)
    }
    const number = BigInt.asIntN(64, address)
    const text = number < 0x1000n ? String(number) : `0x${number.toString(16)}`
    return { base: { text, type: this.types.parse('long') }, offset: 0 }
  }

  formatPointer(address: bigint, type: CType, isExact = false): string {
    if (address === 0n) return isExact ? this.expressions.formatCast('NULL', type) : 'NULL'
    const target = type.kind === 'pointer' ? type.target : type
    return this.expressions.formatConversion(
      this.expressions.getPointerExpression(this.resolveAddress(address), target),
      type,
      isExact,
    )
  }

  /** Defines a variable that points to a new heap block for a value of `type`. */
  allocateBlock(type: CType, size: number, hint?: string): ProgramVariable {
    const element = this.types.toWritable(type.kind === 'array' ? type.element : type)
    const isSingleObject = type.kind !== 'array' && type.size === size && size > 1
    const sizeExpression = isSingleObject ? `sizeof(${this.types.formatDeclaration(element)})` : String(size)
    const isAligned = type.alignment > MALLOC_ALIGNMENT_BYTES
    const name = isAligned ? 'memalign' : 'malloc'
    this.requirements.add(isAligned ? 'malloc.h' : 'stdlib.h').add('stdlib.h')
    const allocator = this.injectedFailure ? `REAL(${name})` : name
    const call = `${allocator}(${isAligned ? `${type.alignment}, ` : ''}${sizeExpression})`
    const pointerValue = createPointerType(element)
    const variable = this.code.defineVariable(hint ?? getNameHint(pointerValue), pointerValue, call, `${call};`)
    this.owningVariables.add(variable)
    return variable
  }

  /** Binds a variable to each pointer in a value that C returned. `formatPath` formats the subobject at a path. */
  bindPointers(
    object: Omit<Subobject, 'path'>,
    bytes: Buffer,
    serial: number,
    formatPath: (path: string) => string,
  ): ProgramVariable[] {
    const variables: ProgramVariable[] = []
    for (const { type, path, offset } of iterateScalars({ ...object, path: '' }, bytes.length, isPointerLike)) {
      const address = bytes.readBigUInt64LE(offset)
      if (!isAddress(address, type)) continue
      const variable = this.code.defineVariable(getNameHint(type, getLastMemberName(path)), type, formatPath(path))
      this.addresses.bindVariable(address, variable, serial)
      variables.push(variable)
    }
    return variables
  }

  /** Reads the bytes as JS did, so that the checker verifies that they are addressable and initialised. */
  writeCheckedRead(pointerText: string, size: number | string): void {
    this.requirements.add('inspect')
    this.code.addStatement(`${this.getUniqueName('inspect')}(${pointerText}, ${size});`)
  }

  writeCheckedStringRead(location: PointerLocation, characterSize: number): void {
    this.requirements.add(characterSize === 1 ? 'string.h' : 'wchar.h')
    const text = this.expressions.formatAddress(location, characterSize === 1 ? 'const char *' : 'const wchar_t *')
    this.writeCheckedRead(text, characterSize === 1 ? `strlen(${text})` : `${characterSize} * wcslen(${text})`)
  }
}

export function getLastMemberName(path: string): string | undefined {
  return /(\w+)(\[\d+\])*$/.exec(path.replace(/\0\d+\0/g, ''))?.[1]
}

/** The stem of a variable's name: the struct that it points to, or else `preferredName`. */
export function getNameHint(type: CType, preferredName?: string): string {
  if (type.kind !== 'pointer') return preferredName ?? (type.kind === 'record' ? getRecordName(type) : 'handle')
  const { target } = type
  if (target.kind === 'record') return type.aliases[0] ?? getRecordName(target)
  if (preferredName) return preferredName
  if (target.kind === 'pointer') return 'slot'
  if (target.kind === 'function') return 'function'
  if (target.kind === 'void') return 'block'
  return target.size === 1 ? 'bytes' : 'number'
}

function getRecordName({ name }: CType): string {
  return name.replace(/^(struct|union) /, '')
}
