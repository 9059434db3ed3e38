import { clearInterval, setInterval } from 'node:timers'
import { FRAME_ALIGNMENT_BYTES } from '../../build/shim/signature.ts'
import { getErrorMessage, MemvetError } from '../../errors.ts'
import { formatMessage, type MessageParts } from '../../findings/raw-finding.ts'
import { LongjmpUnwindError } from '../../forkserver/channel.ts'
import type { Callback, CallbackReturn } from '../../forkserver/protocol.ts'
import type { AnyFunction } from '../../options.ts'
import type { Host } from '../../session/host.ts'
import type { Scope } from '../../session/scopes/scope.ts'
import { type FunctionType, getTypeSize, isStringPointer } from '../../values/c-type.ts'
import { decodeValue } from '../../values/decode.ts'
import { ValueEncoder } from '../../values/encode.ts'
import type { NativeBytes } from '../../values/memory-access.ts'
import { Pointer } from '../../values/pointer.ts'
import type { ErrnoState, LibraryMemory } from './library-memory.ts'

const STALE_CALLBACK: MessageParts = {
  what: 'the library called a JS callback after its scope had ended',
  advice: 'To let it outlive its test, pass it to $.keep.',
}

const THREAD_POLL_INTERVAL_MS = 10
const ZERO_RESULT: CallbackResult = { result: null, unset: null }

type CallbackResult = Omit<CallbackReturn, 'errorNumber'>

/** Wraps an exception, since any value can be thrown, including `undefined`. */
export type PendingException = { error: unknown } | undefined

/** Callbacks whose `char *` arguments stay `Pointer`s. */
export const rawCallbacks: WeakSet<AnyFunction> = new WeakSet()

export function alignToSlot(size: number): number {
  return Math.ceil(size / FRAME_ALIGNMENT_BYTES) * FRAME_ALIGNMENT_BYTES
}

/** Returns `undefined` unless JS has changed `errno` since C last set it. */
export function getAssignedErrno({ value, fromC }: ErrnoState): number | undefined {
  return value === fromC ? undefined : value
}

/** Runs the JS functions that C calls. */
export class CallbackRunner {
  /** The first exception from a callback, stored until the enclosing C call returns and rethrows it. */
  #pendingException: PendingException
  readonly #memory: LibraryMemory
  #pollTimer: NodeJS.Timeout | undefined

  constructor(memory: LibraryMemory) {
    this.#memory = memory
  }

  /** C cannot unwind, so after an exception the callback returns zero and C continues. */
  run(host: Host, { errorNumber, stub, frameAddress, frame, unset }: Callback): CallbackReturn {
    const source = { bytes: frame, unset, address: frameAddress }
    const start = host.trace?.add({ kind: 'callback', stub, frame: source })
    const errno = this.#memory.getErrnoState()
    const outerErrno = { ...errno }
    errno.value = errno.fromC = errorNumber | 0
    let result = ZERO_RESULT
    try {
      const callback = this.#findCallback(host, stub)
      if (callback) result = this.#invokeCallback(host, callback, source)
    } catch (error) {
      if (!(error instanceof LongjmpUnwindError)) this.#pendingException ??= { error }
    }
    const answer = { ...result, errorNumber: errno.value }
    if (start) host.trace?.add({ kind: 'answer', start, answer, errno: getAssignedErrno(errno) })
    Object.assign(errno, outerErrno)
    return answer
  }

  /** Each call saves its caller's pending exception on entry, and restores it on exit in exchange for its own. */
  swapPendingException(next: PendingException): PendingException {
    const thrown = this.#pendingException
    this.#pendingException = next
    return thrown
  }

  /** A thread that invokes a callback between calls blocks until Node serves it, so Node polls the host. */
  watchThreads(host: Host): void {
    const { session } = this.#memory
    if (host.monitor) host.trace?.markUnreplayable('The library runs threads, and their timing may differ.')
    if (this.#pollTimer || !host.monitor || (host.callbacks.isEmpty && session.built.inputs.implemented.length === 0))
      return
    this.#pollTimer = setInterval(() => {
      if (host.isClosed || !host.hasThreadsRunning) {
        clearInterval(this.#pollTimer)
        this.#pollTimer = undefined
      } else this.#serveThreadCallbacks(host)
    }, THREAD_POLL_INTERVAL_MS).unref()
  }

  #serveThreadCallbacks(host: Host): void {
    const { session } = this.#memory
    const scope = host.activeScope && !host.activeScope.ended ? host.activeScope : session.scope
    const yieldChannel = (): unknown => host.client.yield({}, session.settings.timeout)
    const { findings } = scope.run(() => session.runAndRecord(host, undefined, yieldChannel, scope))
    if (scope === session.scope) scope.recordFindings(findings)
    const thrown = this.swapPendingException(undefined)
    // No call is in progress to rethrow the exception, so it is uncaught, like one from any timer.
    if (thrown) throw thrown.error
  }

  #findCallback(host: Host, id: bigint): { fn: AnyFunction; type: FunctionType } | undefined {
    const { session, types } = this.#memory
    // The stubs for `implement` send their symbol's index as `id`.
    const symbol = session.built.header.symbols[Number(id)]
    if (symbol)
      return {
        fn: session.settings.implement[symbol.name] as AnyFunction,
        type: types.resolve(symbol.type) as FunctionType,
      }
    const callback = host.callbacks.findByAddress(id)
    if (callback && !callback.scope.ended) return callback
    host.trace?.markUnreplayable('The library called a callback whose scope had ended. A C function never expires.')
    if (host.monitor) host.client.logStack({})
    if (!host.monitor) throw new MemvetError('STALE_POINTER', formatMessage(STALE_CALLBACK))
    const stack = host.monitor.takeMarkerStack('here') ?? []
    host.addFindings([{ kind: 'other', ...STALE_CALLBACK, stack, related: [], rule: 'Memvet:Callback' }])
    return undefined
  }

  #invokeCallback(
    host: Host,
    { fn, type }: { fn: AnyFunction; type: FunctionType },
    frame: NativeBytes,
  ): CallbackResult {
    const memory = this.#memory
    let offset = 0
    const args = type.parameters.map(({ type: parameter }, index) => {
      const value = decodeValue(memory, { type: parameter, offset }, frame, `argument ${index + 1} of a callback`)
      offset += alignToSlot(getTypeSize(parameter))
      const becomesString = isStringPointer(parameter) && parameter.target.const && !rawCallbacks.has(fn)
      return becomesString && value instanceof Pointer ? readStringArgument(value) : value
    })
    const result = fn(...args)
    if (type.result.kind === 'void') return ZERO_RESULT
    const converted = typeof result === 'boolean' && type.result.kind === 'integer' ? Number(result) : result
    const encoded = new ValueEncoder(memory).encodeValue(
      type.result,
      converted,
      () => `The result of the callback${fn.name ? ` ${fn.name}` : ''}`,
    )
    memory.allocateLinkedBlocks(host, encoded, (block) => host.rootSet.addOwnedBlock(host.activeScope as Scope, block))
    return { result: encoded.bytes, unset: encoded.unset ?? null }
  }
}

function readStringArgument(text: Pointer): string {
  try {
    return text.string()
  } catch (error) {
    const hint = 'If it is text with a length and no NUL, pass the callback as $.callback(fn, { raw: true }).'
    if (error instanceof Error)
      error.message = `A callback's string argument cannot be read. ${hint}\n${getErrorMessage(error)}`
    throw error
  }
}
