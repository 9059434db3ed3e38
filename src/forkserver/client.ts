import { OPERATIONS, type OperationName, type Reply, type Request } from './protocol.ts'
import { type IncomingMessage, type OutgoingMessage, readFields, toRequest } from './wire.ts'

/** A method for each operation. `timeout` is in milliseconds, and counts only the host's own time. */
export type HostClient = { readonly [Name in OperationName]: (request: Request<Name>, timeout?: number) => Reply<Name> }

/** The checker's own operations can be slow on a large heap, regardless of the timeout for calls. */
const INTERNAL_REQUEST_TIMEOUT_MS = 300_000

export function createHostClient(exchange: (request: OutgoingMessage, timeout: number) => IncomingMessage): HostClient {
  const createMethod =
    <Name extends OperationName>(name: Name) =>
    (request: Request<Name>, timeout = INTERNAL_REQUEST_TIMEOUT_MS): unknown =>
      readFields(OPERATIONS[name].reply, exchange(toRequest(name, request), timeout).fields)
  const names = Object.keys(OPERATIONS) as OperationName[]
  return Object.fromEntries(names.map((name) => [name, createMethod(name)])) as HostClient
}
