import { MemvetError } from '../errors.ts'
import type { HostClient } from '../forkserver/client.ts'
import type { Reply, Request } from '../forkserver/protocol.ts'

/**
 * The static TLS block is too small for `object`'s thread-local variables. It can be enlarged only at process start.
 */
export class StaticTlsError extends MemvetError {
  readonly object: string

  constructor(object: string) {
    const hint = "Build it without -ftls-model=initial-exec, or use checker: 'memcheck' or 'asan'."
    super('LOAD_FAILED', `The loader has no static TLS space for the thread-local variables of ${object}. ${hint}`)
    this.object = object
  }
}

/** The shared objects that are open in one host, and the addresses in their tables. */
export class SymbolResolver {
  readonly #client: HostClient
  readonly #handles: Map<string, bigint>
  readonly #addresses: Map<string, bigint>

  constructor(client: HostClient, parent?: SymbolResolver) {
    this.#client = client
    this.#handles = new Map(parent ? parent.#handles : [])
    this.#addresses = new Map(parent ? parent.#addresses : [])
  }

  /** Opens the library, and registers its handle under `path`. */
  openLibrary(path: string, request: Request<'openLibrary'>, timeout: number): void {
    this.#handles.set(path, requireHandle(this.#client.openLibrary(request, timeout)))
  }

  /** Any shared object other than the library is opened on first use. */
  getHandle(path: string): bigint {
    const handle = this.#handles.get(path) ?? requireHandle(this.#client.openGlue({ path }))
    this.#handles.set(path, handle)
    return handle
  }

  /** Returns the indexes that have been resolved in the address table of `path`. */
  listResolvedIndexes(path: string): number[] {
    return [...this.#addresses.keys()].filter((key) => key.endsWith(`:${path}`)).map((key) => Number.parseInt(key, 10))
  }

  /** Returns entry `index` of the address table in the shared object at `path`, or 0 if the symbol is undefined. */
  resolve(path: string, index: number): bigint {
    const key = `${index}:${path}`
    const address = this.#addresses.get(key) ?? this.#client.resolve({ handle: this.getHandle(path), index }).address
    this.#addresses.set(key, address)
    return address
  }
}

function requireHandle({ handle, error }: Reply<'openGlue'>): bigint {
  if (error) throw createLoadError(error.toString())
  return handle
}

function createLoadError(reason: string): MemvetError {
  const symbol = /undefined symbol: ([^\s,]+)/.exec(reason)?.[1]
  if (symbol) {
    const hint = /^__(a|ub)san/.test(symbol)
      ? "It was built with a sanitizer; use checker: 'asan'."
      : 'Add what defines it to "sources" or "library", or define it in JS with "implement".'
    return new MemvetError(
      'SYMBOL_NOT_FOUND',
      `The library needs the symbol ${symbol}, and nothing defines it. ${hint}`,
    )
  }
  const staticTlsObject = /^(.*): cannot allocate memory in static TLS block/.exec(reason)?.[1]
  if (staticTlsObject) return new StaticTlsError(staticTlsObject)
  const missing = /^(.*): cannot open shared object file/.exec(reason)?.[1]
  if (missing) {
    return new MemvetError(
      'LIBRARY_NOT_FOUND',
      `The library needs ${missing}, which the loader cannot find. Add its path to "library", or its directory to LD_LIBRARY_PATH in "env".`,
    )
  }
  return new MemvetError(
    'LOAD_FAILED',
    `The library cannot be loaded: ${reason}. Check that it is a shared library built for this machine.`,
  )
}
