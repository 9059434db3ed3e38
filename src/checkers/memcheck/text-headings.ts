/** Maps the first line of each error in Valgrind's text log to the error's kind in the XML log. */

type HeadingPatterns = [heading: RegExp, kind: string][]

const MEMCHECK_HEADINGS: HeadingPatterns = [
  [/^Invalid read of size/, 'InvalidRead'],
  [/^Invalid write of size/, 'InvalidWrite'],
  [/^[\d,]+ .*blocks are definitely lost in loss record/, 'Leak_DefinitelyLost'],
  [/^[\d,]+ .*blocks are indirectly lost in loss record/, 'Leak_IndirectlyLost'],
  [/^[\d,]+ .*blocks are possibly lost in loss record/, 'Leak_PossiblyLost'],
  [/^[\d,]+ .*blocks are still reachable in loss record/, 'Leak_StillReachable'],
  [/^Conditional jump or move depends on/, 'UninitCondition'],
  [/^Use of uninitialised value/, 'UninitValue'],
  [/^Syscall param /, 'SyscallParam'],
  [/^Invalid free\(\)/, 'InvalidFree'],
  [/^Mismatched free\(\)/, 'MismatchedFree'],
  [/^Mismatched .* size value:/, 'MismatchedAllocateDeallocateSize'],
  [/^Mismatched .* alloc value:/, 'MismatchedAllocateDeallocateAlignment'],
  [/^Source and destination overlap/, 'Overlap'],
  [/^Un\w+ byte\(s\) found during client check request/, 'ClientCheck'],
  [/^Jump to the invalid address/, 'InvalidJump'],
  [/^Illegal memory pool address/, 'InvalidMemPool'],
  [/^Argument '\w+' of function .* fishy/, 'FishyValue'],
  [/^\w+\(\) with size 0/, 'ReallocSizeZero'],
  [/^Invalid alignment value:/, 'InvalidAlignment'],
  [/^Invalid size value: \d+ alignment value:/, 'InvalidSizeAndAlignment'],
  [/^(Unsafe allocation with size of zero|(\S+ i|I)nvalid size value:)/, 'InvalidSize'],
  [/^\S.* contains unaddressable byte\(s\)$/, 'CoreMemError'],
]

const DESCRIPTOR_HEADINGS: HeadingPatterns = [
  [/^File descriptor -?\d+: .* is already closed/, 'FdBadClose'],
  [/^File descriptor -?\d+ /, 'FdBadUse'],
  [/^Open (file descriptor|\S+ socket) \d+/, 'FdNotClosed'],
]

const HELGRIND_HEADINGS: HeadingPatterns = [
  [/^Possible data race during/, 'Race'],
  [/^Thread #\d+ unlocked a not-locked lock/, 'UnlockUnlocked'],
  [/^Thread #\d+ unlocked lock at/, 'UnlockForeign'],
  [/^Thread #\d+ unlocked an invalid lock/, 'UnlockBogus'],
  [/^Thread #\d+'s call to/, 'PthAPIerror'],
  [/^Thread #\d+: lock order/, 'LockOrder'],
  [/^Thread #\d+: .*dubious/, 'Dubious'],
  [/^Thread #\d+: /, 'Misc'],
]

const DRD_HEADINGS: HeadingPatterns = [
  [/^Conflicting (load|store) by thread/, 'ConflictingAccess'],
  [/^\S.*: cond 0x\w+, mutex 0x\w+ locked by/, 'CondDestrErr'],
  [/^\S.*: cond 0x\w+$/, 'CondErr'],
  [/^Probably a race condition: condition variable/, 'CondRaceErr'],
  [/^\S.*: condition variable 0x\w+, mutexes/, 'CondWaitErr'],
  [/^(\S.*: mutex 0x\w+, recursion count|The object at address \w+ is not a mutex)/, 'MutexErr'],
  [/^\S.*: semaphore 0x\w+$/, 'SemaphoreErr'],
  [/^\S.*: barrier 0x\w+$/, 'BarrierErr'],
  [/^\S.*: rwlock 0x\w+\.$/, 'RwlockErr'],
  [/^Lock on .* was held during/, 'HoldtimeErr'],
  [/^pthread_\w+\(\): invalid thread ID/, 'InvalidThreadId'],
]

const HEADINGS_BY_TOOL: [tool: string | undefined, HeadingPatterns][] = [
  ['memcheck', MEMCHECK_HEADINGS],
  [undefined, DESCRIPTOR_HEADINGS],
  ['helgrind', HELGRIND_HEADINGS],
  ['drd', DRD_HEADINGS],
]
const MAX_HEADING_LENGTH = 5000

export interface ErrorHeading {
  kind: string
  /** The only tool that reports this kind. A --quiet log has no banner that names its tool. */
  tool?: string
}

export function parseErrorHeading(line: string): ErrorHeading | undefined {
  if (line.startsWith(' ') || line.length > MAX_HEADING_LENGTH) return undefined
  for (const [tool, headings] of HEADINGS_BY_TOOL) {
    const kind = headings.find(([heading]) => heading.test(line))?.[1]
    if (kind) return { kind, tool }
  }
  return undefined
}
