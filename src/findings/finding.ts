export const FINDING_KINDS = [
  'invalid-read',
  'invalid-write',
  'invalid-free',
  'mismatched-free',
  'uninitialised',
  'overlap',
  'leak',
  'fd-leak',
  'undefined-behaviour',
  'crash',
  'exit',
  'timeout',
  'other',
] as const

export type FindingKind = (typeof FINDING_KINDS)[number]

export interface Frame {
  function?: string
  file?: string
  line?: number
  object?: string
}

export interface Finding {
  kind: FindingKind
  message: string
  /** The start of `message`, without the advice or note that follows. Absent if nothing follows. */
  summary?: string
  /** Innermost first, without memvet's own frames. */
  stack: Frame[]
  /** The stacks where the block was allocated or freed, or where the uninitialised value was created. */
  related: { message: string; stack: Frame[] }[]
  /** The call during which the error occurred. For a leak, the call that allocated the block. */
  call?: { name: string; args: string[] }
  /** For a leak: the bytes that this scope leaked, including those of indirectly lost blocks. */
  bytes?: number
  blocks?: number
  leakKind?: string
  signal?: string
  severity: 'error' | 'warning'
  /** Set if the stacks are those of an earlier finding. */
  repeat?: true
  /** A suppression entry that matches the finding. */
  suppression: string
  /** From an allocation-failure sweep: the 1-based index of the allocation that was made to fail. */
  failedAllocation?: number
  /** From an I/O sweep: the injected failure. `number` is 1-based, and `failure` is an errno name or `'short'`. */
  failedCall?: { number: number; function: string; failure: string }
  /** From a sweep: every later call failed too. */
  persistent?: true
  /** For heap growth: the live bytes from this allocation site after each sampled number of rounds. */
  growth?: { bytesPerRound: number; samples: { round: number; bytes: number }[] }
}

export function isError(finding: Finding): boolean {
  return finding.severity === 'error'
}

/** Whether the finding is a memory leak or a file descriptor leak. */
export function isLeak({ kind }: Pick<Finding, 'kind'>): boolean {
  return kind === 'leak' || kind === 'fd-leak'
}

export function isFatal({ kind }: Pick<Finding, 'kind'>): boolean {
  return kind === 'crash' || kind === 'exit' || kind === 'timeout'
}

/** Returns the 1-based number of the injected failure that led to the finding, if any. */
export function getFailureNumber({ failedAllocation, failedCall }: Finding): number | undefined {
  return failedAllocation ?? failedCall?.number
}

/** Returns the innermost frame that has a source line, from the finding's own stack or else a related stack. */
export function findSourceFrame({ stack, related }: Finding): Frame | undefined {
  return [stack, ...related.map((entry) => entry.stack)].flat().find(({ file, line }) => file && line)
}

/** The JS stack of each finding's call, if it was captured. */
export const callSites: WeakMap<Finding, { stack?: string }> = new WeakMap()

/** For a crash or an exit, the innermost user frame's address. Distinguishes locations in code with no line info. */
export const codeAddresses: WeakMap<Finding, string> = new WeakMap()
