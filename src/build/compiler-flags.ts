import { readFileSync } from 'node:fs'
import { resolve } from 'node:path'
import { splitShellWords } from '../split-flags.ts'
import { isFile } from './file-stamps.ts'

/** Adapts another build's compiler flags to memvet's build, which has another working directory and its own flags. */

const DIRECTORY_FLAG = /^(-I|-isystem|-iquote|-idirafter|--sysroot=?|-isysroot)(.*)$/s
const FILE_FLAG = /^(-include|-imacros)$/
const FLAG_WITH_VALUE = /^(-D|-U|-x|-target|--param|-Xclang|-Xpreprocessor|-Xassembler)$/
const DROPPED_FLAG_WITH_VALUE = /^(-o|-MF|-MT|-MQ|-MJ|-Xlinker|-L|-l|-z|-include-pch)$/
/**
 * Flags for outputs, warnings and linking, and those that memvet sets: optimisation, debug information and
 * instrumentation. `-march=native` is dropped because Valgrind may not support all of the CPU's instructions.
 */
const DROPPED_FLAG =
  /^-([cSEs]$|[oOgMlL]|W(?!p,-[DU]|a,)|pedantic|m(arch|tune|cpu)=native|shared|static|save-temps|-coverage|f(no-)?(sanitize|lto|pi[ce]|PI[CE]|profile|test-coverage|diagnostics|color|\w+-prefix-map|omit-frame))/
/** Flags that can change the meaning of a header, or the layout of its types. */
const HEADER_FLAG =
  /^(-[DUImi]|--sysroot|-pthread|-std=\w+2[3x]$|-f(no-)?(short-|pack-struct|(un)?signed-|ms-extensions|openmp|gnu89-inline))/
/** Such a define would compile a second copy of the library into every file that includes the header. */
const IMPLEMENTATION_DEFINE = /^-D\w*_IMPL(EMENTATION)?(=|$)/

/** A flag with its value. Only flags such as `-include` need two elements. */
export type CompilerFlag = string[]

/** Extracts the flags from a `command` that runs in `directory`, and makes their paths absolute. */
export function parseCompilerFlags(command: string[], directory: string): CompilerFlag[] {
  const args = command.flatMap((argument) => expandResponseFile(argument, directory))
  const flags: CompilerFlag[] = []
  for (let argument = args.shift(); argument !== undefined; argument = args.shift()) {
    const [, directoryFlag, joinedValue] = DIRECTORY_FLAG.exec(argument) ?? []
    if (directoryFlag) {
      const path = resolve(directory, joinedValue || (args.shift() ?? ''))
      flags.push([`${directoryFlag.replace(/^--sysroot$/, '$&=')}${path}`])
    } else if (FILE_FLAG.test(argument)) {
      // A file that is not in `directory` is found on the include path.
      const name = args.shift() ?? ''
      flags.push([argument, isFile(resolve(directory, name)) ? resolve(directory, name) : name])
    } else if (argument === '-D' || argument === '-U') flags.push([`${argument}${args.shift()}`])
    else if (FLAG_WITH_VALUE.test(argument)) flags.push([argument, args.shift() ?? ''])
    else if (DROPPED_FLAG_WITH_VALUE.test(argument)) args.shift()
    else if (argument.startsWith('-') && !DROPPED_FLAG.test(argument)) flags.push([argument])
  }
  return flags
}

function expandResponseFile(argument: string, directory: string): string[] {
  const path = resolve(directory, argument.slice(1))
  return argument.startsWith('@') && isFile(path) ? splitShellWords(readFileSync(path, 'utf8')) : [argument]
}

/** Returns the flags that affect how a header is parsed, without duplicates. */
export function filterHeaderFlags(flags: CompilerFlag[]): CompilerFlag[] {
  const kept = flags.filter(([name = '']) => HEADER_FLAG.test(name) && !IMPLEMENTATION_DEFINE.test(name))
  return [...new Map(kept.map((flag) => [flag.join(' '), flag])).values()]
}
