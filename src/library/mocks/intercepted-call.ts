import { FRAME_ALIGNMENT_BYTES } from '../../build/shim/signature.ts'
import { MemvetError } from '../../errors.ts'
import type { AnyFunction } from '../../options.ts'
import type { Host } from '../../session/host.ts'
import type { Scope } from '../../session/scopes/scope.ts'
import { type CType, type FunctionType, getTypeSize, isStringPointer } from '../../values/c-type.ts'
import { decodeValue } from '../../values/decode.ts'
import { ValueEncoder } from '../../values/encode.ts'
import type { EncodedValue, NativeBytes } from '../../values/memory-access.ts'
import { createPointer, Pointer } from '../../values/pointer.ts'
import { getResultConversion } from '../bindings/result-conversion.ts'
import { alignToSlot } from '../calls/callback-runner.ts'
import type { Target } from '../calls/function-caller.ts'
import type { LibraryMemory } from '../calls/library-memory.ts'
import {
  convertStringArguments,
  inferVariadicTypes,
  parseVariadicType,
  readStringIfTerminated,
  readVariadicArguments,
  VARIADIC_PARAMETER_NAME,
} from './arguments.ts'
import type { CallRoute, MockPlan } from './plan/planner.ts'
import type { CallSubstitution } from './plan/symbol-variants.ts'
import type { RealCallerCache } from './real-callers.ts'
import { CALL_INFO } from './stubs.ts'

export interface Mock {
  plan: MockPlan
  scope: Scope
  fn: AnyFunction
  /** Whether `char *` arguments stay `Pointer`s. */
  isRaw: boolean
  variadic?: readonly string[] | ((...fixed: unknown[]) => readonly string[])
}

/** How the JS binding of the real function converts and frees a result. */
export type ResultOptions = Pick<Target, 'settings' | 'free'>

/** A call by the library that has reached a stub and is blocked until the mock returns. */
export class InterceptedCall {
  readonly mock: Mock
  readonly #memory: LibraryMemory
  readonly #host: Host
  readonly #route: CallRoute
  readonly #callers: RealCallerCache
  readonly #frame: NativeBytes & { address: bigint }
  readonly #callInfoOffset: number
  /** The arguments as the mock received them, and the same arguments before string conversion. */
  #mockArguments: unknown[] = []
  #rawArguments: unknown[] = []
  readonly #realResults: unknown[] = []
  /** The source pointer of each string passed to JS, so that C gets the same address back. */
  readonly #stringPointers = new Map<unknown, Pointer>()
  /** Results of the real function that were copied to strings, and that the caller must free. */
  readonly #pendingFrees = new Map<Pointer, (pointer: unknown) => void>()

  constructor(memory: LibraryMemory, callers: RealCallerCache, mock: Mock, route: CallRoute, address: bigint) {
    const { result, parameters } = route.type
    this.mock = mock
    this.#memory = memory
    this.#host = memory.session.enter()
    this.#route = route
    this.#callers = callers
    this.#callInfoOffset = FRAME_ALIGNMENT_BYTES + alignToSlot(result.size ?? 0)
    const size = parameters.reduce(
      (total, { type }) => total + alignToSlot(getTypeSize(type)),
      this.#callInfoOffset + CALL_INFO.size,
    )
    this.#frame = { ...memory.read({ memory, address }, size), address }
  }

  /** The return address of the intercepted call. */
  get returnAddress(): bigint {
    return this.#frame.bytes.readBigUInt64LE(this.#callInfoOffset + CALL_INFO.returnAddress)
  }

  get hasCalledReal(): boolean {
    return this.#realResults.length > 0
  }

  /** The pointers that the mock only forwarded between the library and the real function. */
  get forwardedPointers(): bigint[] {
    const values = this.hasCalledReal ? [...this.#rawArguments, ...this.#realResults] : []
    return values.flatMap((value) => (value instanceof Pointer ? value.address : []))
  }

  /** The arguments as written in the source, before the compiler substituted another function. */
  restoreArguments(shortcut: CallSubstitution, statement: string): unknown[] {
    const { parameters } = this.#route.type
    const rawArguments = parameters.map((_, index) => this.#readFixedArgument(index))
    return shortcut.restoreArguments(convertStringArguments(this.#memory, parameters, rawArguments), statement)
  }

  /** Runs the mock. If the mock throws, C gets a zero result, as from a callback. `statement` is the calling code. */
  runMock(statement: string): void {
    const { name, neverReturns } = this.mock.plan
    let result: EncodedValue | undefined
    try {
      this.#readArguments(statement)
      const { fn } = this.mock
      result = this.#encodeResult(fn(...this.#mockArguments))
    } finally {
      if (!neverReturns && !this.#host.isClosed) this.#writeResult(result)
      if (!this.#host.isClosed)
        for (const [pointer, free] of this.#pendingFrees) this.#memory.runPreservingErrno(() => free(pointer))
    }
    if (neverReturns)
      throw new MemvetError(
        'UNSUPPORTED',
        `${name}() never returns, so its caller cannot continue. The real function ran after the mock. Mock a function that calls it.`,
      )
  }

  /** `entry` is `lib[name]`, called inside the mock. Without `resultOptions`, a pointer result is not converted. */
  callReal(entry: AnyFunction, args: unknown[], resultOptions?: ResultOptions): unknown {
    const { plan } = this.mock
    if (plan.name === 'fork')
      throw new MemvetError(
        'UNSUPPORTED',
        'A mock cannot call the real fork(), since the child would have no JS to return to. Mock it only where it is to fail.',
      )
    const result = this.#callWithOriginalArguments(entry, args)
    this.#realResults.push(result)
    const { result: type } = plan.type
    if (!resultOptions || !(result instanceof Pointer) || type.kind !== 'pointer') return result
    if (getResultConversion({ name: plan.name, type: plan.type, settings: resultOptions.settings }) !== 'text')
      return result
    const text = readStringIfTerminated(this.#memory, result, isStringPointer(type) ? getTypeSize(type.target) : 1)
    if (typeof text !== 'string') return text
    this.#stringPointers.set(text, result)
    if (resultOptions.free) this.#pendingFrees.set(result, resultOptions.free)
    return text
  }

  #writeResult(result: EncodedValue | undefined): void {
    const header = Buffer.alloc(FRAME_ALIGNMENT_BYTES)
    header.writeInt32LE(1)
    const bytes = Buffer.concat(result ? [header, result.bytes] : [header])
    const unset = result?.unset ? Buffer.concat([Buffer.alloc(FRAME_ALIGNMENT_BYTES), result.unset]) : null
    this.#host.client.write({ address: this.#frame.address, bytes, unset })
  }

  /** Arguments that the mock forwards unchanged reach the real function exactly as the library passed them. */
  #callWithOriginalArguments(entry: AnyFunction, args: unknown[]): unknown {
    const { plan } = this.mock
    const { type, added, shortcut } = this.#route
    const fixedCount = plan.type.parameters.length
    if (shortcut) return this.#callers.getSubstituteCaller(entry, plan)(...args)
    if (args.length < fixedCount || (args.length > fixedCount && !type.variadic))
      return this.#callers.getDirectCaller(entry, plan, true)(...args)
    const isUnchanged = (value: unknown, index: number): boolean => Object.is(value, this.#mockArguments[index])
    const isForwarded = type.variadic && args.every((value, index) => index < fixedCount || isUnchanged(value, index))
    // The format must stay a string when it determines the types of the variadic arguments.
    const formatIndex = type.variadic && !isForwarded ? plan.format?.parameter : undefined
    const values = args.map((value, index) => {
      if (index === formatIndex) return value
      return isUnchanged(value, index) ? this.#rawArguments[index] : this.#allocateScopedString(value, index)
    })
    for (const index of added) values.splice(index, 0, this.#readFixedArgument(index))
    if (!isForwarded) return this.#callers.getRouteCaller(entry, plan, this.#route)(...values)
    const vaList = createPointer({ memory: this.#memory, address: this.#vaListAddress }, this.#memory.parseType('void'))
    return this.#callers.getForwardingCaller(
      entry,
      plan,
      this.#route,
    )(...values.slice(0, type.parameters.length), vaList)
  }

  /** Allocates a string argument for the whole scope: the result may point into it, and C uses that after the call. */
  #allocateScopedString(value: unknown, index: number): unknown {
    const { name, type } = this.mock.plan
    const parameter = type.parameters[index]?.type
    if (typeof value !== 'string' || type.result.kind !== 'pointer' || parameter?.kind !== 'pointer') return value
    const { bytes } = this.#encodeInScope(parameter, value, `Argument ${index + 1} of ${name}()`)
    return createPointer({ memory: this.#memory, address: bytes.readBigUInt64LE() }, parameter.target)
  }

  get #vaListAddress(): bigint {
    return this.#frame.bytes.readBigUInt64LE(this.#callInfoOffset + CALL_INFO.vaList)
  }

  #readFixedArgument(index: number): unknown {
    const { parameters } = this.#route.type
    const argumentOffset = parameters
      .slice(0, index)
      .reduce((total, { type }) => total + alignToSlot(getTypeSize(type)), 0)
    const { type } = parameters[index] as FunctionType['parameters'][number]
    const slot = { type, offset: this.#callInfoOffset + CALL_INFO.size + argumentOffset }
    return decodeValue(this.#memory, slot, this.#frame, `argument ${index + 1} of the mock of ${this.mock.plan.name}()`)
  }

  #readArguments(statement: string): void {
    const memory = this.#memory
    const { plan, isRaw, variadic } = this.mock
    const { type, added, shortcut } = this.#route
    if (shortcut) {
      this.#mockArguments = this.restoreArguments(shortcut, statement)
      return
    }
    const indexes = [...type.parameters.keys()].filter((index) => !added.includes(index))
    const rawArguments = indexes.map((index) => this.#readFixedArgument(index))
    const parameters = [...plan.type.parameters]
    if (type.variadic) {
      const fixedArguments = convertStringArguments(memory, parameters, rawArguments)
      const names =
        typeof variadic === 'function'
          ? variadic(...fixedArguments)
          : (variadic ?? inferVariadicTypes(plan, fixedArguments))
      const types = names.map((name) => parseVariadicType(memory, name))
      rawArguments.push(...readVariadicArguments(memory, this.#vaListAddress, types, plan.name))
      parameters.push(
        ...types.map((variadicArgumentType) => ({ name: VARIADIC_PARAMETER_NAME, type: variadicArgumentType })),
      )
    }
    this.#rawArguments = rawArguments
    this.#mockArguments = isRaw ? rawArguments : convertStringArguments(memory, parameters, rawArguments)
    for (const [index, value] of this.#mockArguments.entries())
      if (typeof value === 'string') this.#stringPointers.set(value, rawArguments[index] as Pointer)
  }

  #encodeResult(result: unknown): EncodedValue | undefined {
    const { plan } = this.mock
    const { result: type } = plan.type
    // The compiler substitutes another function only where the result is unused.
    if (type.kind === 'void' || this.#route.shortcut) return undefined
    const stringPointer = type.kind === 'pointer' ? this.#stringPointers.get(result) : undefined
    if (stringPointer) this.#pendingFrees.delete(stringPointer)
    const value = typeof result === 'boolean' && type.kind === 'integer' ? Number(result) : (stringPointer ?? result)
    return this.#encodeInScope(type, value, `The result of the mock of ${plan.name}()`)
  }

  /** Encodes `value`. The blocks that it references stay allocated until the scope ends. */
  #encodeInScope(type: CType, value: unknown, label: string): EncodedValue {
    const encoded = new ValueEncoder(this.#memory).encodeValue(type, value, () => label)
    const { rootSet, activeScope } = this.#host
    this.#memory.allocateLinkedBlocks(this.#host, encoded, (block) =>
      rootSet.addOwnedBlock(activeScope as Scope, block),
    )
    return encoded
  }
}
