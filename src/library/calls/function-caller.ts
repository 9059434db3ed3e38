import { buildTrampoline } from '../../build/shim/glue-library.ts'
import { type CallSignature, createSignature, getSignatureKey } from '../../build/shim/signature.ts'
import { MemvetError } from '../../errors.ts'
import { isAtBoundary } from '../../findings/boundary.ts'
import type { RawFinding } from '../../findings/raw-finding.ts'
import { COPY, PURPOSE, type Reply } from '../../forkserver/protocol.ts'
import type { FormatAttribute } from '../../header/declarations.ts'
import type { AnyFunction, FunctionSettings } from '../../options.ts'
import { freeBlocks } from '../../session/check-leaks.ts'
import type { Host } from '../../session/host.ts'
import type { Callee } from '../../session/host-state/call-log.ts'
import type { CallTarget } from '../../session/host-state/trace.ts'
import type { Scope } from '../../session/scopes/scope.ts'
import type { OperationResult } from '../../session/session.ts'
import { formatCount } from '../../text.ts'
import {
  type CType,
  type FunctionType,
  formatDeclaration,
  getTypeSize,
  POINTER_SIZE_BYTES,
} from '../../values/c-type.ts'
import { ValueEncoder } from '../../values/encode.ts'
import { allocateEncodedValue, type EncodedValue } from '../../values/memory-access.ts'
import { evaluateCallMacro } from '../../values/native-references.ts'
import { inferVariadicTypes, throwUnprototypedError } from '../../values/variadic.ts'
import { type ArgumentBlocks, collectArgumentBlocks, copyBackArguments } from './argument-blocks.ts'
import { alignToSlot, getAssignedErrno, type PendingException } from './callback-runner.ts'
import type { LibraryMemory } from './library-memory.ts'
import { createResultDecoder, type ResultDecoder } from './result-decoder.ts'

export interface Target extends CallTarget {
  address(host: Host): bigint
  settings: FunctionSettings
  format?: FormatAttribute
  /** Frees a result that the caller owns. */
  free?: (pointer: unknown) => void
  /** The function that the user called, if it wraps the caller. The stack frame below it is the user's call site. */
  entry?: AnyFunction
}

/** The argument frame layout and the trampoline for one list of argument types. */
interface FrameLayout {
  types: CType[]
  offsets: number[]
  size: number
  trampoline: [path: string, index: number]
}

export function requireSignature(type: FunctionType, description: string, variadicTypes: CType[] = []): CallSignature {
  const values = [type.result, ...type.parameters.map((parameter) => parameter.type), ...variadicTypes]
  const unsupportedType = values.find((value) => !value.spelling || (value.size === undefined && value.kind !== 'void'))
  if (!unsupportedType) return createSignature(type, variadicTypes) as CallSignature
  const reason =
    unsupportedType.kind === 'unsupported'
      ? unsupportedType.reason
      : `${formatDeclaration(unsupportedType)} by value, whose layout the header does not give`
  const hint =
    reason === 'va_list'
      ? 'Call its variadic counterpart, or wrap it in "code".'
      : 'Wrap it in "code" with types that memvet supports.'
  throw new MemvetError('UNSUPPORTED', `${description} cannot be used: it involves ${reason}. ${hint}`)
}

/** Creates the JS function for a C function. Errors in `target` are thrown by the first call. */
export function createCaller(memory: LibraryMemory, target: Target): AnyFunction {
  let caller: FunctionCaller | undefined
  const entryPoint = (...args: unknown[]): unknown => {
    caller ??= new FunctionCaller(memory, target, target.entry ?? entryPoint)
    return caller.call(args)
  }
  return Object.defineProperty(entryPoint, 'name', { value: target.name })
}

class FunctionCaller {
  readonly #memory: LibraryMemory
  readonly #target: Target
  readonly #entryPoint: AnyFunction
  readonly #resultDecoder: ResultDecoder
  readonly #callee: Callee
  readonly #layouts = new Map<string, FrameLayout>()
  readonly #fixedLayout: FrameLayout
  #resolved: { host: Host; layout: FrameLayout; trampoline: bigint } | undefined

  constructor(memory: LibraryMemory, target: Target, entryPoint: AnyFunction) {
    this.#memory = memory
    this.#target = target
    this.#entryPoint = entryPoint
    this.#fixedLayout = this.#createLayout([])
    this.#resultDecoder = createResultDecoder(memory, target)
    this.#callee = { name: target.name, borrowsText: this.#resultDecoder.borrowsText }
  }

  call(args: unknown[]): unknown {
    const memory = this.#memory
    const { session, callbackRunner } = memory
    const { name, type } = this.#target
    const fixedCount = type.parameters.length
    if (type.unprototyped && args.length > 0) throwUnprototypedError(name)
    if (type.variadic ? args.length < fixedCount : args.length !== fixedCount) {
      throw new TypeError(
        `${name}() takes ${type.variadic ? 'at least ' : ''}${formatCount(fixedCount, 'argument')}, but got ${args.length}: ${formatDeclaration({ ...type, aliases: [] }, name)}`,
      )
    }
    const { layout, values } = type.variadic
      ? this.#prepareVariadicCall(args)
      : { layout: this.#fixedLayout, values: args }
    const frame = this.#encodeFrame(layout, values)
    const blocks = collectArgumentBlocks(frame, name)

    const scope = session.currentScope
    const host = session.enter(scope)
    const { number, call } = host.monitor
      ? session.calls.assignCallId(this.#callee, args, scope, this.#entryPoint)
      : { number: 0, call: { name, args } }
    const outerException = callbackRunner.swapPendingException(undefined)
    let attempt: OperationResult<Reply<'call'>>
    let thrown: PendingException
    try {
      attempt = session.runAndRecord(
        host,
        call,
        () => this.#sendCall(host, scope, number, layout, frame, blocks),
        scope,
      )
    } finally {
      thrown = callbackRunner.swapPendingException(outerException)
    }
    const { value: reply, findings } = attempt
    if (!reply || findings.length > 0 || thrown) this.#throwCallFailure(host, attempt, blocks, thrown)
    if (host.hasHadThreads) callbackRunner.watchThreads(host)
    try {
      copyBackArguments(memory, blocks, reply.blocks)
      return this.#resultDecoder.convert(reply, args)
    } finally {
      if (this.#resultDecoder.retainsBlocks) session.runOperation(call, () => freeArguments(host, reply))
    }
  }

  #sendCall(
    host: Host,
    scope: Scope,
    callNumber: number,
    layout: FrameLayout,
    frame: EncodedValue,
    { blocks, links, sources }: ArgumentBlocks,
  ): Reply<'call'> {
    const memory = this.#memory
    const { session } = memory
    const { name } = this.#target
    const address = this.#target.address(host)
    if (this.#resolved?.host !== host || this.#resolved.layout !== layout) {
      this.#resolved = { host, layout, trampoline: host.symbols.resolve(...layout.trampoline) }
    }
    if (host.monitor) scope.checkedCalls++
    else scope.uncheckedCalls++
    if (!host.isInCallback) host.monitor?.beforeCall(name)
    session.recordChange(host)
    const errno = memory.getErrnoState(scope)
    const request = {
      callNumber,
      trampoline: this.#resolved.trampoline,
      function: address,
      errorNumber: errno.value,
      resultSize: this.#resultDecoder.size,
      resultForm: this.#resultDecoder.form,
      retainsBlocks: this.#resultDecoder.retainsBlocks,
      frame: frame.bytes,
      unset: frame.unset ?? null,
      links,
      blocks,
    }
    const start = host.trace?.add({
      kind: 'call',
      called: this.#target,
      address,
      errno: getAssignedErrno(errno),
      types: layout.types,
      offsets: layout.offsets,
      frame,
      blocks: sources,
    })
    const reply = host.client.call(request, session.settings.timeout)
    if (start) host.trace?.add({ kind: 'return', start, reply, form: this.#resultDecoder.form })
    errno.value = errno.fromC = reply.errorNumber | 0
    if (host.hasFindings) addCalleeFrame(host, address)
    if (host.takeRejectedCallback())
      throw new MemvetError(
        'UNSUPPORTED',
        `${name}() called back from another thread, which checker: 'none' does not support. Use 'memcheck' or 'asan'.`,
      )
    return reply
  }

  #throwCallFailure(
    host: Host,
    { value: reply, findings }: OperationResult<Reply<'call'>>,
    sent: ArgumentBlocks,
    thrown: PendingException,
  ): never {
    const { session } = this.#memory
    if (findings.length > 0) session.calls.recordFindings(this.#callee)
    if (reply) {
      // JS never receives the pointers in this reply and cannot free them, so their blocks are not reported as leaks.
      if (!this.#callee.borrowsText) ignoreLeaksOfPointers(host, reply.result)
      for (const [index, { bytes }] of reply.blocks.entries())
        if (bytes && sent.blocks[index]?.copyBack === COPY.withUnset) ignoreLeaksOfPointers(host, bytes)
      if (this.#resultDecoder.retainsBlocks && !host.isClosed) freeArguments(host, reply)
    }
    if (findings.length > 0 || !thrown) session.throwIfFailed(findings, host, thrown?.error)
    throw thrown?.error
  }

  #encodeFrame({ types, offsets, size }: FrameLayout, values: unknown[]): EncodedValue {
    const { name, type } = this.#target
    const frame = allocateEncodedValue(size)
    const encoder = new ValueEncoder(this.#memory)
    let index = 0
    const label = (): string => {
      const parameter = type.parameters[index]?.name
      return `Argument ${index + 1}${parameter ? ` (${parameter})` : ''} of ${name}()`
    }
    for (; index < types.length; index++)
      encoder.encodeInto(types[index] as CType, values[index], frame, offsets[index] as number, label)
    return frame
  }

  #prepareVariadicCall(args: unknown[]): { layout: FrameLayout; values: unknown[] } {
    const { name, type, format } = this.#target
    const fixedCount = type.parameters.length
    const { types, values } = inferVariadicTypes(
      this.#memory,
      name,
      args.slice(fixedCount).map(evaluateCallMacro),
      format && { style: format.style, text: args[format.parameter] },
    )
    return { layout: this.#createLayout(types), values: [...args.slice(0, fixedCount), ...values] }
  }

  #createLayout(variadicTypes: CType[]): FrameLayout {
    const { name, type } = this.#target
    const { built } = this.#memory.session
    const signature = requireSignature(type, `${name}()`, variadicTypes)
    const key = getSignatureKey(signature)
    const index = built.trampolines[key]
    const trampoline =
      this.#layouts.get(key)?.trampoline ??
      (index === undefined ? [buildTrampoline(built, signature), 0] : [built.path, index])
    const types = [...type.parameters.map((parameter) => parameter.type), ...variadicTypes]
    const layout: FrameLayout = { types, offsets: [], size: 0, trampoline }
    for (const parameter of types) {
      layout.offsets.push(layout.size)
      layout.size += alignToSlot(getTypeSize(parameter))
    }
    this.#layouts.set(key, layout)
    return layout
  }
}

function freeArguments(host: Host, { blocks }: Reply<'call'>): void {
  freeBlocks(
    host,
    PURPOSE.argument,
    blocks.map(({ address }) => address),
  )
}

function ignoreLeaksOfPointers(host: Host, bytes: Buffer): void {
  for (let offset = 0; offset + POINTER_SIZE_BYTES <= bytes.length; offset += POINTER_SIZE_BYTES)
    host.rootSet.ignoreLeak(bytes.readBigUInt64LE(offset))
}

/** An invalid result is detected after the function returns, so the finding's stack would lack a C frame. */
function addCalleeFrame(host: Host, address: bigint): void {
  const rawFindings = host.takeFindings()
  // Restore the findings first, since the host may terminate during the symbol lookup.
  host.addFindings(rawFindings)
  const frame = rawFindings.some(isAtBoundary) ? host.monitor?.symbolizeAddress(address) : undefined
  if (!frame) return
  const prependFrame = (rawFinding: RawFinding): RawFinding =>
    isAtBoundary(rawFinding) ? { ...rawFinding, stack: [frame, ...rawFinding.stack] } : rawFinding
  host.addFindings(host.takeFindings().map(prependFrame))
}
