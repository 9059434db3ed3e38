import { MemvetError } from '../errors.ts'
import { koffi } from '../system/system-calls.ts'
import type { CallbackHandler, Channel } from './channel.ts'
import { LENGTH_PREFIX } from './protocol.ts'
import { decodeMessage, encodeMessage, type IncomingMessage, type OutgoingMessage } from './wire.ts'

interface HostEntryPoints {
  deliver(request: OutgoingMessage): void
  serve(): bigint
}

let entryPoints: HostEntryPoints | undefined
/** One handler for each exchange in progress, innermost last. */
const handlers: CallbackHandler[] = []

function readMessage(address: bigint): IncomingMessage {
  const bytes = Buffer.allocUnsafe(koffi.decode.uint32(address))
  const view = koffi.view(address + BigInt(LENGTH_PREFIX), bytes.length)
  bytes.set(new Uint8Array(view))
  return decodeMessage(bytes)
}

function loadHost(path: string): HostEntryPoints {
  // Global, so that each shim finds `memvet_call_back`.
  const host = koffi.load(path, { global: true })
  const deliverBytes = host.func('memvet_deliver', 'void', ['void *', 'size_t'])
  const deliver = (request: OutgoingMessage): void => {
    const bytes = encodeMessage(request)
    deliverBytes(bytes, bytes.length)
  }
  const listener = koffi.pointer(koffi.proto('void', ['void *', 'size_t']))
  const listen = (message: bigint): void => deliver((handlers.at(-1) as CallbackHandler)(readMessage(message)))
  host.func('memvet_listen', 'void', [listener])(koffi.register(listen, listener))
  return { deliver, serve: host.func('memvet_serve', 'void *', []) }
}

/** The host loaded into Node itself (worker/in-process.c). Timeouts and forks are unsupported. */
export class InProcessChannel implements Channel {
  readonly pid: number = process.pid
  readonly directory = ''
  readonly #entryPoints: HostEntryPoints

  constructor(hostPath: string) {
    entryPoints ??= loadHost(hostPath)
    this.#entryPoints = entryPoints
  }

  exchange(request: OutgoingMessage, _timeout: number, onCallback: CallbackHandler): IncomingMessage {
    this.#entryPoints.deliver(request)
    handlers.push(onCallback)
    try {
      return readMessage(this.#entryPoints.serve())
    } finally {
      handlers.pop()
    }
  }

  fork(): never {
    throw new MemvetError(
      'NOT_CHECKED',
      "A library loaded with checker: 'none' runs inside Node, so it cannot be isolated or swept. Use 'memcheck' or 'asan'.",
    )
  }

  close(): void {}
}
