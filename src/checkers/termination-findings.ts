import { MemvetError } from '../errors.ts'
import type { MessageParts, RawFinding, RawFrame } from '../findings/raw-finding.ts'
import type { HostTermination } from '../forkserver/channel.ts'

const SIGNAL_DESCRIPTIONS: Record<string, string> = {
  SIGSEGV: 'a segmentation fault',
  SIGABRT: 'abort() was called',
  SIGFPE: 'an arithmetic error, such as a division by zero',
  SIGBUS: 'a bus error',
  SIGILL: 'an illegal instruction',
  SIGKILL: 'it was killed, perhaps for using too much memory',
  SIGPIPE: 'a write to a closed pipe',
}

/** Whether `signal` indicates a fault in the process, rather than a request to terminate. */
export function isFaultSignal(signal: string): boolean {
  return /^SIG(SEGV|ABRT|FPE|ILL|BUS|TRAP|SYS)$/.test(signal)
}

/** The host exits when a system call fails. A wild write can cause that too, so `rawFindings` take precedence. */
export function assertNoHostFailure({ errorOutput = '' }: HostTermination, rawFindings: RawFinding[]): void {
  const fatalMessage = /memvet host failed.*/.exec(errorOutput)?.[0]
  if (fatalMessage && rawFindings.length === 0)
    throw new MemvetError(
      'CHECKER_FAILED',
      `The host failed, so the remaining calls could not be checked: ${fatalMessage}.`,
    )
}

/** Details of a crash that the checker reports in addition to the signal. */
export type CrashCause = Omit<MessageParts, 'what'>

export function createCrashFinding(signal: string | undefined, stack: RawFrame[], cause?: CrashCause): RawFinding {
  const what = signal ? `crashed with ${signal}` : 'crashed'
  const detail = cause?.detail ?? SIGNAL_DESCRIPTIONS[signal ?? '']
  return { kind: 'crash', what, detail, advice: cause?.advice, signal, stack, related: [], rule: 'Memvet:Crash' }
}

export function createTerminationFinding(
  termination: HostTermination,
  stack: RawFrame[],
  cause?: CrashCause,
): RawFinding {
  const { signal, status, timeout, errorOutput = '' } = termination
  if (timeout !== undefined) {
    const advice = 'If this is no endless loop or deadlock, raise the "timeout" option.'
    return {
      kind: 'timeout',
      what: `timed out after ${timeout} ms`,
      advice,
      stack,
      related: [],
      rule: 'Memvet:Timeout',
    }
  }
  if (signal === undefined && cause === undefined) {
    const what = 'the library ended its process'
    return { kind: 'exit', what, detail: `exit status ${status}`, stack, related: [], rule: 'Memvet:Exit' }
  }
  const fatalMessage = /Assertion .*failed|\*\*\* .* \*\*\*|terminate called .*/.exec(errorOutput)?.[0]
  return createCrashFinding(signal, stack, cause ?? { detail: fatalMessage })
}
