import { statSync } from 'node:fs'
import { basename } from 'node:path'
import { readExecutable, readInterpreter, readMachine } from '../binary/elf-program.ts'

/** Why Valgrind cannot check a program. Each reason has a cause and a hint, and follows the program's name. */

const SANITIZER_NAMES_BY_PREFIX: Record<string, string> = {
  a: 'AddressSanitizer',
  hwa: 'HWAddressSanitizer',
  t: 'ThreadSanitizer',
  m: 'MemorySanitizer',
  l: 'LeakSanitizer',
}
/** The runtime's soname, or its init symbol if the runtime is linked statically. */
const SANITIZER_RUNTIME_SYMBOL = /\0(?:lib(a|hwa|t|l)san\.so|libclang_rt\.(a|hwa|t|m)san|__(a|hwa|t|m|l)san_init\0)/
/** `valgrind` itself is an ordinary program, which executes one of these tool binaries. */
const VALGRIND_TOOL = /^(memcheck|helgrind|drd|massif|dhat|cachegrind|callgrind|lackey|none)-\w+-linux$/
/** The 32-bit `e_machine` that each 64-bit one can run: EM_386 on EM_X86_64, and EM_ARM on EM_AARCH64. */
const COMPAT32_MACHINES: Record<number, number> = { 62: 3, 183: 40 }
const SETUID_OR_SETGID = 0o6000

export const PRIVILEGED_REASON =
  'is setuid or setgid, or has capabilities, and Valgrind does not run such a program. Test a copy without them.'
const NESTED_VALGRIND_REASON =
  'is part of Valgrind, which cannot run under Valgrind. Run the program without it, or give its log to "memvet report".'
export const STATICALLY_LINKED_REASON =
  'is statically linked, so Valgrind cannot watch its heap. Link it dynamically, without -static or -static-pie.'
export const SANITISED_LIBRARY_REASON =
  'uses a library that was built with a sanitizer, which cannot run under Valgrind. Use a build without -fsanitize.'
export const FOREIGN_ARCHITECTURE_REASON = 'was built for another architecture. Build it for this machine.'

function getNativeMachine(): number | undefined {
  return readMachine(process.execPath)
}

/** Whether `path` is a 32-bit program on a 64-bit machine, into which the checker probe cannot be preloaded. */
export function isCompat32Program(path: string): boolean {
  const machine = readMachine(path)
  return machine !== undefined && machine === COMPAT32_MACHINES[getNativeMachine() ?? 0]
}

function isPrivileged(path: string): boolean {
  try {
    return (statSync(path).mode & SETUID_OR_SETGID) !== 0
  } catch {
    return false
  }
}

function findBinaryUnsupportedReason(path: string): string | undefined {
  const executable = readExecutable(path)
  if (!executable) return undefined
  if (executable.machine !== getNativeMachine() && !isCompat32Program(path)) return FOREIGN_ARCHITECTURE_REASON
  // The dynamic loader has no PT_INTERP, and may be executed directly.
  if (!executable.isDynamic && !/^ld[-.].*so/.test(basename(path))) return STATICALLY_LINKED_REASON
  const sanitizerPrefix = SANITIZER_RUNTIME_SYMBOL.exec(executable.dynamicNames)?.slice(1).join('')
  if (!sanitizerPrefix) return undefined
  return `was built with ${SANITIZER_NAMES_BY_PREFIX[sanitizerPrefix]}, which cannot run under Valgrind. Use a build without -fsanitize.`
}

export function findUnsupportedProgramReason(path: string): string | undefined {
  if (isPrivileged(path)) return PRIVILEGED_REASON
  if (VALGRIND_TOOL.test(basename(path))) return NESTED_VALGRIND_REASON
  const interpreter = readInterpreter(path)
  if (!interpreter) return findBinaryUnsupportedReason(path)
  const unsupportedReason = findBinaryUnsupportedReason(interpreter)
  return unsupportedReason && `is run by ${interpreter}, which ${unsupportedReason}`
}
