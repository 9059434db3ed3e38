import type { Finding, Frame } from './finding.ts'

export interface RawFrame extends Frame {
  address?: string
  /** The mangled name, if the checker reported it. */
  symbol?: string
}

/** The parts of a message, which reads "what: detail. advice". */
export interface MessageParts {
  what: string
  /** For example, the address's position relative to a block, or the cause of a crash. */
  detail?: string
  advice?: string
}

/** What the checker reported about an invalid address. */
export interface AddressInfo {
  detail?: string
  /** The block that contains the address or is adjacent to it. */
  block?: { isFreed: boolean; isPastEnd: boolean }
}

/** A finding as the checker reported it, with no frames removed. */
export interface RawFinding
  extends MessageParts,
    AddressInfo,
    Pick<Finding, 'kind' | 'bytes' | 'blocks' | 'leakKind' | 'signal' | 'repeat' | 'growth'> {
  stack: RawFrame[]
  related: { message: string; stack: RawFrame[] }[]
  /** The finding's kind in a suppression file, such as `Memcheck:Addr4`. */
  rule: string
  /** The extra suppression line that some kinds have, such as `write(buf)`. */
  ruleDetail?: string
  /** The error occurred in a process that the library forked, possibly during an earlier call. */
  inChild?: boolean
}

export function formatSummary({ what, detail }: MessageParts): string {
  return detail ? `${what}: ${detail}` : what
}

export function formatMessage(messageParts: MessageParts): string {
  return messageParts.advice ? `${formatSummary(messageParts)}. ${messageParts.advice}` : formatSummary(messageParts)
}

/** The blocks from one allocation stack that are in one state. */
export interface HeapSite {
  state: 'definite' | 'possible' | 'reachable'
  bytes: number
  blocks: number
  stack: RawFrame[]
}

/** The heap sites from one leak check, keyed by state and stack. */
export type HeapSnapshot = ReadonlyMap<string, HeapSite>

/** Returns the sites that grew from `before` to `after`, each with its increase in bytes and blocks. */
export function diffHeapSnapshots(before: HeapSnapshot, after: HeapSnapshot): HeapSite[] {
  if (before === after) return []
  return [...after].flatMap(([key, site]) => {
    const previous = before.get(key)
    if (previous === site) return []
    const [bytes, blocks] = [site.bytes - (previous?.bytes ?? 0), site.blocks - (previous?.blocks ?? 0)]
    return bytes > 0 || blocks > 0 ? { ...site, bytes: Math.max(bytes, 0), blocks: Math.max(blocks, 0) } : []
  })
}

export function addSites(snapshot: Map<string, HeapSite>, sites: HeapSite[]): HeapSnapshot {
  for (const site of sites) {
    const key = getSiteKey(site)
    const { bytes = 0, blocks = 0 } = snapshot.get(key) ?? {}
    snapshot.set(key, { ...site, bytes: bytes + site.bytes, blocks: blocks + site.blocks })
  }
  return snapshot
}

export function createLeakFinding({ bytes, blocks, stack }: Omit<HeapSite, 'state'>, leakKind: string): RawFinding {
  return { kind: 'leak', what: 'leak', bytes, blocks, leakKind, stack, related: [], rule: 'Memcheck:Leak' }
}

export function getAccessRule(prefix: 'Addr' | 'Value', size: number): string {
  return `Memcheck:${prefix}${[1, 2, 4, 8, 16, 32].includes(size) ? size : 1}`
}

/** Includes line numbers, since one address may hold the code of different plugins at different times. */
export function getSiteKey({ state, stack }: HeapSite): string {
  return `${state}${stack.map(({ address, line }) => `${address}:${line}`)}`
}
