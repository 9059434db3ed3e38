import { codeAddresses, type Finding, type Frame } from './finding.ts'
import { getStackKey } from './frames.ts'
import { isUserFrame } from './visible-frames.ts'

/** Classifies findings in which the library's process terminated, deliberately or after a timeout. */

const ABORT_FUNCTION = /^(__GI_)?(abort|raise|gsignal|kill|pthread_kill)(@|$)/
/** A C++ runtime other than libstdc++.so aborts from these functions on an uncaught exception. */
const TERMINATE_HANDLER = /^(__gnu_cxx::__verbose_terminate_handler|_*abort_message)/

/** Whether the library requested termination. Excludes a failed `assert`, an uncaught exception and libc's checks. */
export function isDeliberateTermination({ kind, signal, stack: [callee, caller] }: Finding): boolean {
  // GLib's g_error raises SIGTRAP.
  if (kind === 'exit' || signal === 'SIGTRAP') return true
  return (
    signal === 'SIGABRT' &&
    ABORT_FUNCTION.test(callee?.function ?? '') &&
    !TERMINATE_HANDLER.test(caller?.function ?? '')
  )
}

/** Returns a key for the location of an `abort`, an `exit` or a failed `assert`, independent of its callers. */
export function getTerminationKey(finding: Finding): string | undefined {
  if (finding.signal !== 'SIGABRT' && !isDeliberateTermination(finding)) return undefined
  const frame = finding.stack.find(isUserFrame)
  const location = frame?.line ? getStackKey([frame]) : codeAddresses.get(finding)
  return location && `${finding.kind} ${location}`
}

function isSameFunction(first: Frame, second: Frame | undefined): boolean {
  return first.function === second?.function && first.object === second?.object
}

/** A timeout can interrupt a loop at any of its lines, or in any function that the loop calls. */
export function isSameLoop(first: Finding, second: Finding): boolean {
  const containsInnermostFrame = ({ stack }: Finding, other: Finding): boolean =>
    stack.some((frame) => isSameFunction(frame, other.stack.find(isUserFrame)))
  if (first.stack.length === 0 || second.stack.length === 0) return first.call?.name === second.call?.name
  return containsInnermostFrame(first, second) || containsInnermostFrame(second, first)
}
