import { basename } from 'node:path'
import { hasProjectFile } from '../../findings/project-files.ts'
import type { RawFrame } from '../../findings/raw-finding.ts'
import { libc } from '../../system/system-calls.ts'

/**
 * Valgrind's text log gives a frame's object only if the frame has no source line. So where libc or Valgrind has
 * debug information, their frames must be distinguished from the user's by function and file names.
 */

const PLACEHOLDER_OBJECTS = {
  checker: '.../vgpreload_tool.so',
  loader: '.../ld-linux.so',
  libc: '.../libc.so.6',
} as const

const CHECKER_FILE = /^(vg_replace_\w+|vg_preloaded|(hg|drd_\w+)_intercepts|mc_replace_strmem)\.c$/
const LOADER_FILE = /^(dl-[\w-]+\.[chS]|rtld[\w-]*\.[chS])$/
const LIBC_FILE =
  /^(syscall-template\.S|libc[-_]start\w*\.[ch]|pthread_\w+\.c|clone(3|-internal)?\.[cS]|allocatestack\.c|w?(gen|file|str)ops\.c|filedoalloc\.c|libioP\.h|io(f|get|put|v|p|set)\w+\.c|vfw?(printf|scanf)[\w-]*\.c|printf_buffer\w*\.[ch]|Xprintf_\w+\.c|_itoa\.c|msort\.c|cxa_\w+\.c|getXX\w+\.c|(syscall_)?cancel(lation)?\.[cS]|(str|mem|wcs)\w+-(sse|avx|evex|vec)[\w.-]*\.S)$/
const RESERVED_NAME = /^(__|_IO_|_nl_|_nss_)\w+$/
/** An upper bound on the size of libc's code. */
const MAX_LIBC_CODE_BYTES = 0x200000
const MAX_CACHED_NAME_COUNT = 10_000

const libcNameCache = new Map<string, boolean>()
let dlsym: ((handle: unknown, name: string) => unknown) | undefined
let libcHandle: unknown

function isLibcFunction(name: string): boolean {
  const RTLD_LAZY = 1
  libcHandle ??= libc.func('dlopen', 'void *', ['str', 'int'])('libc.so.6', RTLD_LAZY)
  dlsym ??= libc.func('dlsym', 'void *', ['void *', 'str'])
  let isDefined = libcNameCache.get(name)
  if (isDefined === undefined) {
    isDefined = Boolean(libcHandle && dlsym(libcHandle, name))
    if (libcNameCache.size >= MAX_CACHED_NAME_COUNT) libcNameCache.clear()
    libcNameCache.set(name, isDefined)
  }
  return isDefined
}

/** glibc keeps most functions in a file named after them, as `strdup` in strdup.c and `atoi` in atoi.c. */
function isLikelyLibcFrame(name: string, file: string): boolean {
  if (name === '(below main)' || /@@?GLIBC_/.test(name) || LIBC_FILE.test(file)) return true
  if (!/\.[chS]$/.test(file)) return false
  if (RESERVED_NAME.test(name) && !name.startsWith('__wrap_')) return true
  const stem = file.replace(/^_+|(64)?(_[rl]|_chk)?\.\w$/g, '')
  return name.includes(stem) && /^\w{1,64}$/.test(name) && isLibcFunction(name)
}

function inferObject({ function: name = '', file: path }: RawFrame): string | undefined {
  if (!path) return undefined
  const file = basename(path)
  if (CHECKER_FILE.test(file)) return PLACEHOLDER_OBJECTS.checker
  const isLoader = LOADER_FILE.test(file)
  if (!isLoader && !isLikelyLibcFrame(name, file)) return undefined
  if (hasProjectFile(file)) return undefined
  return isLoader ? PLACEHOLDER_OBJECTS.loader : PLACEHOLDER_OBJECTS.libc
}

/** Sets `object` on the frames of Valgrind, the loader and libc. */
export function addInferredObjects(stack: RawFrame[]): RawFrame[] {
  const frames = stack.map((frame) => ({ ...frame, object: frame.object ?? inferObject(frame) }))
  // An address between two addresses of one object is also in that object.
  for (const object of [PLACEHOLDER_OBJECTS.libc, PLACEHOLDER_OBJECTS.loader]) {
    const addresses = frames.filter((frame) => frame.object === object).map(({ address }) => Number(address))
    const [lowest, highest] = [Math.min(...addresses), Math.max(...addresses)]
    if (highest - lowest > MAX_LIBC_CODE_BYTES) continue
    for (const frame of frames)
      if (Number(frame.address) >= lowest && Number(frame.address) <= highest) frame.object ??= object
  }
  return frames
}

/** The index of the `(` that matches the `)` at the end of `text`. C++ names and paths may contain parentheses. */
function findMatchingParenthesis(text: string): number {
  let depth = 0
  for (let index = text.length - 1; index >= 0; index--) {
    if (text[index] === ')') depth++
    else if (text[index] === '(' && --depth === 0) return index
  }
  return -1
}

/** Parses a line such as `   at 0x1091D7: overrun (faults.c:7)`. */
export function parseFrameLine(line: string): RawFrame | undefined {
  const [prefix, address] = /^ +(?:at|by) (0x[\dA-Fa-f]+): /.exec(line) ?? []
  if (!prefix) return undefined
  const frameText = line.slice(prefix.length)
  const parenthesisIndex = frameText.endsWith(')') ? findMatchingParenthesis(frameText) : -1
  const location =
    parenthesisIndex > 0 && frameText[parenthesisIndex - 1] === ' ' ? frameText.slice(parenthesisIndex + 1, -1) : ''
  const createFrame = (name: string): RawFrame => ({ address, function: name === '???' ? undefined : name })
  const [, file, lineNumber] = /^(.+):(\d+)$/.exec(location) ?? []
  if (location.startsWith('in /'))
    return { ...createFrame(frameText.slice(0, parenthesisIndex - 1)), object: location.slice('in '.length) }
  // Valgrind prints ??? for a file that the debug information does not name.
  if (file === '???') return createFrame(frameText.slice(0, parenthesisIndex - 1))
  return file
    ? { ...createFrame(frameText.slice(0, parenthesisIndex - 1)), file, line: Number(lineNumber) }
    : createFrame(frameText)
}
