import type { Frame } from './finding.ts'
import type { RawFinding, RawFrame } from './raw-finding.ts'

const CHECKER_OBJECT = /\/(vgpreload_[^/]*|lib(a|ub|l)san\.so[^/]*|libclang_rt\.[^/]*)$/
const LOADER_OBJECT = /\/ld-[^/]*\.so[^/]*$/
const LIBC_OBJECT = /\/lib(c|m|dl|pthread|nss_\w+|gcc_s|stdc\+\+)(-[\d.]+)?\.so[^/]*$|\/gconv\//

const OPENMP_OBJECT = /\/libg?omp\.so[^/]*$/

/** libc functions that transfer ownership of their allocations to the caller. */
const OWNERSHIP_TRANSFER_FUNCTION =
  /^_*(IO_|GI_+|libc_|new_)*(strn?dup|wcsdup|v?asprintf(_chk|_internal)?|getline|getdelim|realpath|canonicalize_file_name|getcwd|get_current_dir_name|reallocarray|scandir(64)?|tempnam|open_w?memstream|f(d|re|mem)?open(64)?|(fd)?opendir|regcomp|getifaddrs|tsearch)(@|$)/

export function isMemvetFrame(frame: Frame): boolean {
  return frame.function?.startsWith('memvet_') === true || frame.object?.endsWith('/memvet-host') === true
}

/** Whether `frame` is in a host function that interposes a libc function, or in a helper of such a function. */
function isInterposerFrame(frame: Frame): boolean {
  return isMemvetFrame(frame) && !frame.function?.startsWith('memvet_')
}

export function isCheckerFrame(frame: Frame): boolean {
  return CHECKER_OBJECT.test(frame.object ?? '')
}

export function isSystemFrame({ object = '' }: Frame): boolean {
  return LOADER_OBJECT.test(object) || LIBC_OBJECT.test(object)
}

/** Whether the dynamic loader allocated the block for its own use, regardless of who requested the load. */
export function isLoaderBlock(stack: RawFrame[]): boolean {
  const caller = stack.find((frame) => !isCheckerFrame(frame) && !isInterposerFrame(frame))
  return LOADER_OBJECT.test(caller?.object ?? '')
}

/** The loader's strncmp reads whole words, and Valgrind 3.19 does not replace it. An `$ORIGIN` rpath triggers this. */
export function isLoaderOverread({ kind, stack: [top], related }: RawFinding): boolean {
  return (
    kind === 'invalid-read' &&
    LOADER_OBJECT.test(top?.object ?? '') &&
    related.length === 1 &&
    isLoaderBlock(related[0]?.stack ?? [])
  )
}

/** Whether a runtime allocated the block during its initialisation. The library cannot free such a block. */
export function isStartupBlock(stack: RawFrame[]): boolean {
  // AddressSanitizer queries a new thread's stack bounds, and scans that stack for pointers only once it has them.
  const callerIndex = stack.findIndex((frame) => /^_*pthread_getattr_np/.test(frame.function ?? '')) + 1
  if (callerIndex > 0 && isCheckerFrame(stack[callerIndex] ?? {})) return true
  const callers = stack.filter((frame) => !isCheckerFrame(frame) && !isSystemFrame(frame) && !isMemvetFrame(frame))
  // A statically linked libstdc++ allocates an emergency pool for exceptions.
  if (callers.some((frame) => frame.function === '_GLOBAL__sub_I_eh_alloc.cc')) return true
  const isLoading = stack.some(({ object = '' }) => LOADER_OBJECT.test(object))
  return isLoading && callers.length > 0 && callers.every(({ object = '' }) => OPENMP_OBJECT.test(object))
}

/** Whether libc allocated the block for an internal cache or buffer, or memvet allocated it for an argument. */
export function isRuntimeBlock(stack: RawFrame[]): boolean {
  if (stack.some((frame) => /^memvet_allocate_(argument|scoped|attached)/.test(frame.function ?? ''))) return true
  const callers = stack.slice(stack.findIndex((frame) => !isCheckerFrame(frame) && !isInterposerFrame(frame)))
  const end = callers.findIndex((frame) => !isSystemFrame(frame))
  const systemFrames = end < 0 ? callers : callers.slice(0, end)
  if (systemFrames.length === 0 || (end > 0 && /stdc\+\+/.test(systemFrames.at(-1)?.object ?? ''))) return false
  return !OWNERSHIP_TRANSFER_FUNCTION.test(systemFrames.at(-1)?.function ?? '')
}

/** Decodes the call ID that worker/via.c encoded in the innermost call's frames, unless those are truncated. */
export function decodeCallId(stack: RawFrame[]): number | undefined {
  const digits = stack.map((frame) => /^memvet_via_(\d+)/.exec(frame.function ?? '')?.[1])
  const start = digits.findIndex(Boolean)
  const end = digits.indexOf(undefined, start)
  return start < 0 || end < 0
    ? undefined
    : digits.slice(start, end).reduceRight((callId, digit) => callId * 32 + Number(digit), 0)
}

export function getStackKey(stack: Frame[]): string {
  return stack.map((frame) => `${frame.function}@${frame.file ?? frame.object}:${frame.line}`).join('<')
}
