import type { RawFinding } from '../findings/raw-finding.ts'
import { PURPOSE } from '../forkserver/protocol.ts'
import type { LeakKind } from '../options.ts'
import type { Host } from './host.ts'
import type { Scope } from './scopes/scope.ts'

export function freeBlocks(host: Host, purpose: number, blocks: bigint[]): void {
  if (blocks.length > 0) host.client.free({ purpose, blocks })
}

/** Frees the blocks attached to fields that have been freed, recursively. */
function pruneRootSet(host: Host): void {
  for (let orphans: bigint[] | undefined; orphans?.length !== 0;) {
    orphans = host.rootSet.pruneFreed((addresses) => host.findFreedAddresses(addresses))
    freeBlocks(host, PURPOSE.attached, orphans)
  }
}

export function updateDescriptors(
  { client, descriptors, monitor }: Host,
  scope: Scope,
  leakKinds: readonly LeakKind[],
): void {
  if (!monitor || !leakKinds.includes('descriptor')) return
  descriptors?.update(scope, {
    getOpenStacks: () => monitor.getDescriptorStacks(),
    findNewlyOpened(numbers) {
      const { areFresh } = client.markDescriptors({ numbers: numbers.map(BigInt) })
      return numbers.filter((_, index) => areFresh[index])
    },
  })
}

/** Returns the blocks lost since the last check, if `leakKinds` includes 'definite'. The check runs either way. */
export function findDefiniteLeaks(host: Host, leakKinds: readonly LeakKind[]): RawFinding[] {
  const lost = host.leakChecks?.findNewlyLost('definite') ?? []
  return leakKinds.includes('definite') ? lost : []
}

/** Adds to the host's raw findings the leaks of `scope`'s code since the last check. */
export function checkLeaks(host: Host, scope: Scope, leakKinds: readonly LeakKind[]): void {
  if (!host.leakChecks) return
  pruneRootSet(host)
  const lost = findDefiniteLeaks(host, leakKinds)
  host.collectChildErrors('idle')
  host.addFindings([...lost, ...host.leakChecks.findNewlyReachable(leakKinds)])
  updateDescriptors(host, scope, leakKinds)
}
