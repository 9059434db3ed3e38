import { truncateOutput } from '../../build/compile-error.ts'
import { MemvetError } from '../../errors.ts'
import { formatMessage } from '../../findings/raw-finding.ts'
import type { CrashCause } from '../termination-findings.ts'

/** Diagnoses failures of Valgrind itself from its output, and gives a hint for each. */

const DWARF_HINT =
  'Rebuild the library with -gdwarf-4 (clang\'s default, DWARF 5, needs Valgrind 3.20 or later), or list its C files in "sources".'
const UNKNOWN_INSTRUCTION = {
  detail: 'Valgrind does not support an instruction here, most likely AVX-512',
  advice: "Rebuild without -march=native or with -mno-avx512f, or use checker: 'asan'.",
}
/** Valgrind's XML does not distinguish a trap from an unsupported instruction. */
export const TRAP_OR_UNKNOWN_INSTRUCTION: CrashCause = {
  advice: `Unless it is a trap: ${UNKNOWN_INSTRUCTION.detail}. ${UNKNOWN_INSTRUCTION.advice}`,
}

const FAILURE_EXPLANATIONS: [outputPattern: RegExp, explanation: string][] = [
  [
    /a function redirection[\s\S]*mandatory/,
    "Valgrind cannot start without libc's debug symbols. Install the ones that match your libc (Debian and Ubuntu: sudo apt-get install libc6-dbg; Fedora: sudo dnf debuginfo-install glibc).",
  ],
  [/debuginfo reader[\s\S]*Giving up/, `Valgrind cannot read the library's debug information. ${DWARF_HINT}`],
  [
    /ASan runtime does not come first/,
    "The library was built with AddressSanitizer, which cannot run under Valgrind. Use checker: 'asan', or a build without -fsanitize.",
  ],
  [
    /Unknown option|Bad option/,
    'Valgrind refused an option. Correct "valgrindArgs"; memvet itself needs Valgrind 3.16 or later.',
  ],
  [
    /Memcheck is not watching/,
    'Memcheck started but is not watching the heap, so nothing could be checked. Check MEMVET_VALGRIND and "valgrindArgs".',
  ],
  [
    /Private file creation failed|fcntl\(.*\) failed|rlim/i,
    'Valgrind cannot work with this descriptor limit. Lower it first: ulimit -n 65536',
  ],
]

export function findFailureExplanation(output: string): string | undefined {
  return FAILURE_EXPLANATIONS.find(([pattern]) => pattern.test(output))?.[1]
}

/** Returns a message that explains why `log` is truncated. */
export function findTruncationReason(log: string): string | undefined {
  const { detail, advice } = findCrashCause(log) ?? {}
  return findFailureExplanation(log) ?? (detail && formatMessage({ what: detail, advice }))
}

export function diagnoseValgrindFailure(output: string): MemvetError | undefined {
  const explanation = findFailureExplanation(output)
  return explanation ? new MemvetError('CHECKER_FAILED', `${explanation}\n${truncateOutput(output.trim())}`) : undefined
}

export function createStartupError(output: string): MemvetError {
  const message = `Valgrind stopped, or did not start, so nothing was checked. Run "npx memvet doctor" to test it.\n${truncateOutput(output.trim())}`
  return diagnoseValgrindFailure(output) ?? new MemvetError('CHECKER_FAILED', message.trim())
}

/** Returns the details of a crash that `log` gives in addition to the signal. */
export function findCrashCause(log: string): CrashCause | undefined {
  if (/unhandled instruction bytes: (?!0xF 0xB)/.test(log)) return UNKNOWN_INSTRUCTION
  if (/Stack overflow in thread/.test(log)) return { detail: 'a stack overflow' }
  if (/the 'impossible' happened|valgrind: .*Assertion .* failed|Heap block lo\/hi size mismatch/.test(log)) {
    return { detail: 'a write outside a block damaged the heap so badly that Valgrind itself died' }
  }
  return undefined
}

export function findDebugInfoWarnings(log: string): string[] {
  return /unhandled dwarf2 abbrev/.test(log)
    ? [`Valgrind cannot read all of the library's debug information, so findings may lack lines. ${DWARF_HINT}`]
    : []
}

const INCOMPLETE_REASONS: [outputPattern: RegExp, explanation: string][] = [
  [
    /^More than \d+ (total|different) errors detected/,
    'Valgrind stopped reporting errors, because there were so many. Run it with --error-limit=no.',
  ],
  [
    /^Warning: Can't execute setuid/,
    'Valgrind refused to start a setuid program. Leave it out with --trace-children-skip, or test a copy without that bit.',
  ],
]

/** Returns an incomplete reason if `line` of the text log says that Valgrind left something unchecked. */
export function findIncompleteReason(line: string): string | undefined {
  return INCOMPLETE_REASONS.find(([pattern]) => pattern.test(line))?.[1]
}
