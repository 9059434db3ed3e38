import { getSystemErrorName } from 'node:util'
import { buildHelperSync } from '../build/build-helper.ts'
import { HOST_FLAGS, HOST_NAME } from '../build/build-host.ts'
import { listDescendants } from '../system/process-table.ts'
import { callHelper } from './helper-call.ts'
import type { Host } from './host.ts'

const ENTRY_POINTS = ['detachDescriptor', 'protectProcess'] as const

/** The helper has the host's file name, so that findings hide its frames. */
export function buildExitGuard(extraFlags: string[] = []): string {
  return buildHelperSync({ product: HOST_NAME, args: [...HOST_FLAGS, ...extraFlags, '-shared', 'exit-guard.c'] })
}

/** Detaches `fork` from the pipes, sockets and children of `original`. Returns the reason if that fails. */
export function detachFromOriginal(fork: Host, original: Host): string | undefined {
  const tasks = [
    ...listSharedConnections(fork, original).map((number) => ['detachDescriptor', number] as const),
    ...listDescendants(original.pid).map((pid) => ['protectProcess', pid] as const),
  ]
  for (const [task, argument] of tasks) {
    const call = { path: buildExitGuard(), entry: ENTRY_POINTS.indexOf(task), address: BigInt(argument) }
    const errorNumber = callHelper(fork, { ...call, frame: Buffer.alloc(0), resultSize: 4 }).readInt32LE()
    if (errorNumber !== 0) return `${task}(${argument}) failed with ${getSystemErrorName(-errorNumber)}`
  }
  return undefined
}

function listSharedConnections(fork: Host, original: Host): number[] {
  const inherited = [...(original.descriptors?.listOpen().values() ?? [])]
  if (inherited.length === 0) return []
  // A thread may be waiting at the other end of such a pipe, and a destructor must be able to wake it.
  const isSelfPipe = (target: string): boolean =>
    fork.hasThreadsRunning && inherited.indexOf(target) !== inherited.lastIndexOf(target)
  return [...(fork.descriptors?.listOpen() ?? [])]
    .filter(([, target]) => /^(pipe|socket):/.test(target) && inherited.includes(target) && !isSelfPipe(target))
    .map(([number]) => number)
}
