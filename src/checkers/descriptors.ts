import { CHECKER_NAMES, type CheckerName, createOptionError, type Settings } from '../options.ts'
import { ASAN } from './asan/descriptor.ts'
import type { CheckerDescriptor } from './checker.ts'
import { MEMCHECK } from './memcheck/descriptor.ts'

const NONE: CheckerDescriptor = {
  cflags: [],
  leakKinds: [],
  requiredPrograms: [],
  hostBuildSpec: { files: ['in-process'], cflags: ['-DMEMVET_IN_PROCESS'], ldflags: ['-shared'] },
}

export const CHECKERS: Record<CheckerName, CheckerDescriptor> = { memcheck: MEMCHECK, asan: ASAN, none: NONE }

/** The checkers that detect errors: all except 'none'. */
export const MEMORY_CHECKER_NAMES = CHECKER_NAMES.filter(isMemoryChecker)

export function isMemoryChecker(name: string): boolean {
  return !Object.hasOwn(CHECKERS, name) || CHECKERS[name as CheckerName].prepare !== undefined
}

/** Throws if `leakKinds` includes a kind that `checker` cannot detect. */
export function getChecker({ checker, leakKinds }: Settings): CheckerDescriptor {
  const descriptor = CHECKERS[checker]
  const unsupportedLeakKind = isMemoryChecker(checker) && leakKinds.find((kind) => !descriptor.leakKinds.includes(kind))
  if (!unsupportedLeakKind) return descriptor
  throw createOptionError(
    `checker: '${checker}' cannot tell which blocks are '${unsupportedLeakKind}'. Remove that kind from "leakKinds", or use checker: 'memcheck'.`,
  )
}
