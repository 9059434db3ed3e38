import { HeapLog } from '../session/heap-log.ts'
import type { Host } from '../session/host.ts'
import { configureRunner } from '../session/scopes/runner-context.ts'
import type { Scope } from '../session/scopes/scope.ts'
import type { Session } from '../session/session.ts'
import { HeapAccount } from './heap-account.ts'

/** A host whose allocations are being logged. */
interface LoggedHost {
  session: Session
  host: Host
  log: HeapLog
  /** The scope whose code ran last in `host`. */
  scope: Scope
}

/** Meters may overlap, as a matcher's and its test's do. They share one log per host. */
const meters = new Set<HeapMeter>()
const loggedHosts = new Map<Host, LoggedHost>()
let lastActiveHost: LoggedHost | undefined

/** Measures what the libraries allocate for one scope, and for those inside it. */
export class HeapMeter {
  readonly account: HeapAccount = new HeapAccount()
  readonly #scope: Scope
  readonly #needsStacks: (account: HeapAccount) => boolean

  /** Symbolizing the sites' stacks is slow, so `needsStacks` returns whether they will be displayed. */
  constructor(scope: Scope, needsStacks: (account: HeapAccount) => boolean) {
    this.#scope = scope
    this.#needsStacks = needsStacks
    meters.add(this)
    configureRunner({ heapObserver: { beforeChange: handleBeforeChange, beforeClose: handleBeforeClose } })
  }

  get needsStacks(): boolean {
    return this.#needsStacks(this.account)
  }

  /** Allocations in a sweep's temporary forks are not attributed to the measured scope. */
  coversScope(scope: Scope): boolean {
    return scope.isWithin(this.#scope) && scope.isolation === this.#scope.isolation
  }

  /** Completes the account. An isolated scope must not have ended yet. */
  stop(): void {
    try {
      drainHeapLogs(this.#scope)
      if (this.needsStacks) forEachLoggedHost(this.#scope, ({ log }) => log.symbolizeSites())
    } finally {
      meters.delete(this)
      if (meters.size === 0) stopLogging(this.#scope)
    }
  }
}

/** Findings that the library's threads cause during `action` are attributed to `scope`. */
function forEachLoggedHost(scope: Scope, action: (loggedHost: LoggedHost) => void): void {
  // After a callback to another library, the caller's log has events that are later than that library's.
  const inOrder = [...loggedHosts.values()].sort((a, b) => Number(b === lastActiveHost) - Number(a === lastActiveHost))
  for (const loggedHost of inOrder) {
    const { session, host } = loggedHost
    if (!host.isClosed) session.runAndRecord(host, undefined, () => action(loggedHost), scope)
    if (!host.isClosed) continue
    loggedHosts.delete(host)
    for (const { account } of meters) account.releaseAll(host)
  }
}

function drainHeapLogs(scope: Scope): void {
  forEachLoggedHost(scope, ({ host, log, scope: owner }) => {
    const allAccounts = [...meters].map(({ account }) => account)
    const coveringAccounts = [...meters].filter((meter) => meter.coversScope(owner)).map(({ account }) => account)
    log.replay({
      onAllocate(address, size, site) {
        for (const account of coveringAccounts) account.allocate(host, address, size, site)
      },
      onFree(address) {
        for (const account of allAccounts) account.release(host, address)
      },
    })
  })
}

/** Draining the logs whenever the host or scope changes keeps events ordered and attributed to the right scope. */
function handleBeforeChange(session: Session, host: Host): void {
  const scope = host.activeScope
  if (!scope || !host.monitor || (lastActiveHost?.host === host && lastActiveHost.scope === scope)) return
  if (!loggedHosts.has(host) && ![...meters].some((meter) => meter.coversScope(scope))) return
  drainHeapLogs(scope)
  lastActiveHost = { session, host, scope, log: loggedHosts.get(host)?.log ?? new HeapLog(session, host) }
  loggedHosts.set(host, lastActiveHost)
}

function handleBeforeClose(session: Session): void {
  drainHeapLogs(session.currentScope)
  if ([...meters].some((meter) => meter.needsStacks))
    forEachLoggedHost(session.currentScope, ({ log }) => log.symbolizeSites())
}

function stopLogging(scope: Scope): void {
  configureRunner({ heapObserver: undefined })
  try {
    forEachLoggedHost(scope, ({ log }) => log.stop())
  } finally {
    loggedHosts.clear()
    lastActiveHost = undefined
  }
}
