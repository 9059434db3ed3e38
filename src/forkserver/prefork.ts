import { createHash } from 'node:crypto'
import type { Request } from './protocol.ts'
import type { Supervisor } from './supervisor.ts'
import { encodeMessage, toRequest, toSupervisorRequest } from './wire.ts'

/** A pipe write of up to this many bytes is atomic, even with concurrent writers. */
const PIPE_BUF = 4096
const KEY_BYTES = 6
/** No host is pre-forked under this key. */
const NO_PREFORK_KEY = 0

/** Requests pre-forked hosts that have loaded one library up to its constructors (worker/standby.c). */
export class PreforkRequest {
  readonly #directory: string
  readonly #openRequest: Buffer
  readonly key: number

  /** `directory` is the library's working directory, against which the loader resolves relative paths. */
  constructor(directory: string, request: Request<'openLibrary'>) {
    this.#directory = directory
    this.#openRequest = Buffer.from(encodeMessage(toRequest('openLibrary', request)))
    this.key = createHash('sha256').update(directory).update(this.#openRequest).digest().readUIntLE(0, KEY_BYTES)
  }

  preforkHost(supervisor: Supervisor): void {
    const message = encodeMessage(
      toSupervisorRequest({ key: this.key, name: '', folder: this.#directory, opening: this.#openRequest }),
    )
    if (message.length <= PIPE_BUF) supervisor.send(message)
  }
}

/** Requests a host, which will open the FIFOs whose names start with `name`. */
export function requestHost(supervisor: Supervisor, name: string, preforkRequest?: PreforkRequest): void {
  supervisor.send(
    encodeMessage(toSupervisorRequest({ key: preforkRequest?.key ?? NO_PREFORK_KEY, name, folder: '', opening: null })),
  )
}
