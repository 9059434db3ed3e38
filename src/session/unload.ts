import { PURPOSE } from '../forkserver/protocol.ts'
import type { Settings } from '../options.ts'
import { checkLeaks, findDefiniteLeaks, freeBlocks, updateDescriptors } from './check-leaks.ts'
import type { Host } from './host.ts'
import { createDescriptorFinding } from './host-state/descriptor-tracker.ts'
import type { Scope } from './scopes/scope.ts'

/** Added to the timeout of constructors and destructors, since reading a large library's debug information is slow. */
export const LOAD_TIMEOUT_MARGIN_MS = 15_000

interface UnloadOptions {
  /** The library's shared object. */
  path: string
  settings: Settings
  /** The scope that spans the library's lifetime. */
  scope: Scope
  /** The caller's clean-up never ran, so the blocks that JS held are not reported as leaks. */
  failed: boolean
}

/** Drops all JS roots, shuts the library down as at program exit, and adds its leaks to the host's raw findings. */
export function unloadLibrary(host: Host, { path, settings, scope, failed }: UnloadOptions): void {
  const { rootSet, leakChecks } = host
  const { leakKinds } = settings
  const timeout = settings.timeout + LOAD_TIMEOUT_MARGIN_MS
  const handle = host.symbols.getHandle(path)
  if (failed) rootSet.releaseAll(true)
  rootSet.dropPointers()
  if (!leakChecks) {
    host.client.unload({ handle }, timeout)
    freeBlocks(host, PURPOSE.scoped, rootSet.releaseAll(false))
    return
  }
  checkLeaks(host, host.activeScope ?? scope, leakKinds)
  host.client.runExitHandlers({}, timeout)
  host.addFindings(findDefiniteLeaks(host, leakKinds))

  // A running thread needs the library's code, and may use any block that JS gave it.
  const canUnload = !host.hasThreadsRunning
  if (canUnload) host.client.unload({ handle }, timeout)
  const unloadLeaks = canUnload ? leakChecks.findNewlyLost('unload') : []
  if (canUnload && freeOwnBlocks(host)) host.addFindings(findDefiniteLeaks(host, leakKinds))
  const possible = leakChecks.findPossiblyLost()

  host.collectChildErrors('ended')
  updateDescriptors(host, scope, leakKinds)
  const open = failed ? [] : (host.descriptors?.takeOpenedIn(scope) ?? [])
  host.addFindings([
    ...open.map((descriptor) => createDescriptorFinding(descriptor, scope)),
    ...unloadLeaks,
    ...possible,
  ])
}

/** Frees memvet's own blocks, last because a destructor may still use one. Returns whether there were any. */
function freeOwnBlocks(host: Host): boolean {
  const owned = host.rootSet.releaseAll(false)
  freeBlocks(host, PURPOSE.scoped, owned)
  const attached = host.rootSet.detachAll()
  const freed = host.findFreedAddresses(attached)
  const alive = attached.filter((block) => !freed.has(block))
  freeBlocks(host, PURPOSE.attached, alive)
  return owned.length + alive.length > 0
}
