/** Errors, options and small helpers, which every front end needs. */

export { CHECKERS, isMemoryChecker, MEMORY_CHECKER_NAMES } from '../checkers/descriptors.ts'
export { getMonotonicTime } from '../clock.ts'
export { debuggerIpcDirectory } from '../debugger-ipc.ts'
export { buildErrorFiles, type ErrorCode, getErrorMessage, MemvetError, wrapSystemError } from '../errors.ts'
export {
  BOOLEAN_RULE,
  CHECKER_NAMES,
  type CheckerName,
  createOptionError,
  getDefaultChecker,
  isObject,
  isSystemHeader,
  type LeakKind,
  LOAD_RULES,
  type LoadOptions,
  mergeOptions,
  PATH_RULE,
  type Settings,
  toList,
  toSettings,
  validateOptions,
} from '../options.ts'
export { assertReplaceable, type OutputKind, writeOutputFile } from '../output-file.ts'
export { getPackageVersion, packageRoot, requireLazily } from '../package.ts'
export { createRunDirectory } from '../system/run-directory.ts'
export { formatCount } from '../text.ts'
export { warnOnce } from '../warnings.ts'
