import { RESULT } from '../forkserver/protocol.ts'
import type { Host } from './host.ts'

interface HelperCall {
  /** The helper's shared object, and the function's place in its address table. */
  path: string
  entry: number
  address?: bigint
  frame: Buffer
  resultSize: number
}

/** Calls a function in one of memvet's own helpers, as it would a trampoline. */
export function callHelper(
  { client, symbols }: Host,
  { path, entry, address = 0n, frame, resultSize }: HelperCall,
): Buffer {
  return client.call({
    callNumber: 0,
    trampoline: symbols.resolve(path, entry),
    function: address,
    errorNumber: 0,
    resultSize,
    resultForm: RESULT.any,
    retainsBlocks: false,
    frame,
    unset: null,
    links: null,
    blocks: [],
  }).result
}
