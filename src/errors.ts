import { types } from 'node:util'

export type ErrorCode =
  | 'INVALID_OPTION'
  | 'COMPILER_NOT_FOUND'
  | 'VALGRIND_NOT_FOUND'
  | 'DEBUGGER_NOT_FOUND'
  | 'HEADER_NOT_FOUND'
  | 'SOURCE_NOT_FOUND'
  | 'LIBRARY_NOT_FOUND'
  | 'SYMBOL_NOT_FOUND'
  | 'BUILD_TOOL_NOT_FOUND'
  | 'BUILD_FAILED'
  | 'COMPILE_FAILED'
  | 'LINK_FAILED'
  | 'LOAD_FAILED'
  | 'CACHE_UNUSABLE'
  | 'SYSTEM_REFUSED'
  | 'INVALID_DIRECTIVE'
  | 'INVALID_SUPPRESSION'
  | 'INVALID_REPORT'
  | 'UNSUPPORTED'
  | 'LIMIT_EXCEEDED'
  | 'LIBRARY_CLOSED'
  | 'STALE_POINTER'
  | 'THREADS_RUNNING'
  | 'CHECKER_FAILED'
  | 'NOT_CHECKED'

/** A failure that prevents memvet from working or checking. The message includes a hint for fixing it. */
export class MemvetError extends Error {
  override name = 'MemvetError'
  readonly code: ErrorCode

  constructor(code: ErrorCode, message: string) {
    super(message)
    this.code = code
  }
}

/** Under Jest, Node's own errors come from another realm, where `instanceof` fails. */
function isAnyError(error: unknown): error is Error {
  return error instanceof Error || types.isNativeError(error)
}

export function getErrorMessage(error: unknown): string {
  return isAnyError(error) ? error.message : String(error)
}

export function isSystemError(error: unknown): error is NodeJS.ErrnoException & { code: string } {
  return isAnyError(error) && 'syscall' in error && 'code' in error
}

const HINTS_BY_ERRNO: [codes: string[], hintText: string][] = [
  [['EACCES', 'EPERM'], 'Give this user permission for it, or name another path.'],
  [['EROFS'], 'Name a path that can be written to. MEMVET_CACHE and TMPDIR say where memvet keeps its own files.'],
  [['ENOSPC', 'EDQUOT', 'EFBIG'], 'Free some space. MEMVET_CACHE and TMPDIR say where memvet keeps its own files.'],
  [['EMFILE', 'ENFILE'], 'Close the libraries that are no longer needed, or raise the limit with ulimit -n.'],
  [['ENOMEM', 'EAGAIN'], 'Run fewer tests at once, or raise the limits on memory and processes.'],
  [['ENOENT', 'ENOTDIR', 'EISDIR', 'EEXIST', 'ELOOP', 'ENAMETOOLONG'], 'Check the path.'],
]

/** Converts a system call error to a `MemvetError` with a hint. Returns any other error unchanged. */
export function wrapSystemError(error: unknown): unknown {
  if (!isSystemError(error)) return error
  if (error.syscall === 'uv_cwd') return createDeletedCwdError()
  const [, hint = 'Run "memvet doctor" to test this machine.'] =
    HINTS_BY_ERRNO.find(([codes]) => codes.includes(error.code)) ?? []
  const reason = error.message.replace(`${error.code}: `, '')
  return new MemvetError('SYSTEM_REFUSED', `The system refused an operation: ${reason}. ${hint}`)
}

export function createDeletedCwdError(): MemvetError {
  return new MemvetError('SYSTEM_REFUSED', 'The working directory has been deleted. Change to a directory that exists.')
}

/** The files that each build error refers to. Watch mode rebuilds when one of them changes. */
export const buildErrorFiles: WeakMap<object, string[]> = new WeakMap()
