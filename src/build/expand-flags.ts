import { readFileSync } from 'node:fs'
import { splitShellWords } from '../split-flags.ts'
import { isFile, resolvePhysicalPath, tryStat } from './file-stamps.ts'

/** Compiler flags with their response files expanded, and the files that they refer to. */
export interface ExpandedFlags {
  /** `-Wl,a,b` and similar flags are split into their arguments. */
  args: string[]
  /** Response files, linker scripts, spec files and any other path in a flag, whether or not it exists. */
  paths: string[]
}

const PASS_THROUGH_FLAG = /^-W[lpa],/
const FORWARDING_FLAG = /^-X(linker|preprocessor|assembler|clang)$/
/** Flags whose value is an output file, or not a file. */
const NON_INPUT_FLAG = /^(-o|-MF|-MT|-MQ|--?Map|--dependency-file|--?soname|-h|-D|-U|-u|-z)$/

export function expandFlags(flags: string[], base: string): ExpandedFlags {
  const responseFiles = new Set<string>()
  const expandArgument = (argument: string): string[] => {
    if (PASS_THROUGH_FLAG.test(argument)) return argument.split(',').slice(1).flatMap(expandArgument)
    if (FORWARDING_FLAG.test(argument)) return []
    if (!argument.startsWith('@')) return [argument]
    const name = argument.slice(1)
    if (responseFiles.has(name)) return []
    responseFiles.add(name)
    return readResponseFile(resolvePhysicalPath(base, name)).flatMap(expandArgument)
  }
  const args = flags.flatMap(expandArgument)
  const candidatePaths = args.flatMap((argument, index) => extractPath(argument, args[index - 1] ?? '') ?? [])
  const files = candidatePaths.filter((path) => !tryStat(resolvePhysicalPath(base, path))?.isDirectory())
  return { args, paths: [...responseFiles, ...files] }
}

function readResponseFile(path: string): string[] {
  try {
    return splitShellWords(readFileSync(path, 'utf8'))
  } catch {
    // The compiler reports an unreadable response file.
    return []
  }
}

/** Any argument that may be a path is treated as one, so that no list of path flags has to be maintained. */
function extractPath(argument: string, previous: string): string | undefined {
  if (NON_INPUT_FLAG.test(previous)) return undefined
  if (!argument.startsWith('-')) return argument
  if (/^-[DUIL]/.test(argument)) return undefined
  const [, flag = '', value] = /^(-[^=]+)=(.+)$/.exec(argument) ?? /^(-T|-include|-imacros)(.+)$/.exec(argument) ?? []
  return NON_INPUT_FLAG.test(flag) ? undefined : value
}

/** Resolves `paths` against each of `directories`, and returns the files that exist. */
export function findExistingFiles(directories: string[], paths: string[]): string[] {
  return paths.flatMap((path) => directories.map((directory) => resolvePhysicalPath(directory, path))).filter(isFile)
}
