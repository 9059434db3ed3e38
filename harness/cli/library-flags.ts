import { existsSync } from 'node:fs'
import type { Command } from 'commander'
import {
  CHECKER_NAMES,
  type CheckerName,
  createOptionError,
  isSystemHeader,
  type LeakKind,
  type LoadOptions,
  toSettings,
} from '../../src/entries/basics.ts'
import type { LogFilter } from '../../src/entries/reports.ts'
import { readSuppressions } from '../../src/entries/reports.ts'
import { findSiblingImplementation } from '../../src/entries/start.ts'
import { Option } from './commander.ts'

export interface BuildFlags {
  includeDir?: string[]
  define?: string[]
  cflags?: string
  pkgConfig?: string[]
  project?: string | true
  target?: string
  projectArg?: string[]
  compileCommands?: string
  code?: string
  free?: string[]
}

export interface FilterFlags {
  suppressions?: string[]
  leakKinds?: LeakKind[]
  origins?: boolean
}

export interface LibraryFlags extends BuildFlags, FilterFlags {
  library?: string[]
  ldflags?: string
  checker?: CheckerName
  timeout?: number
}

export function appendFlagValue(value: string, previousValues: string[] = []): string[] {
  return [...previousValues, value]
}

export function addBuildFlags(command: Command): Command {
  return command
    .option('-I, --include-dir <directory>', 'look for headers here too', appendFlagValue)
    .option('-D, --define <name[=value]>', 'define a macro', appendFlagValue)
    .option('--cflags <flags>', 'more compiler flags')
    .option('--pkg-config <name>', 'take flags from pkg-config', appendFlagValue)
    .option('--project [dir]', 'build this CMake, Meson or Autotools project (default: the working directory)')
    .option('--target <name>', "the project's library (default: its only one)")
    .option('--project-arg <argument>', "an argument for the project's configure step", appendFlagValue)
    .option('--compile-commands <file>', "take each source's flags from this compile_commands.json")
    .option('--code <c>', 'C text to read after the headers')
    .option('--free <function[=free]>', "the caller owns this function's result", appendFlagValue)
}

export function addFilterFlags(command: Command): Command {
  return command
    .option('--suppressions <file>', 'a Valgrind suppression file', appendFlagValue)
    .option('--leak-kinds <kinds>', 'which leaks fail, of definite,descriptor,possible,reachable,unload', (kinds) =>
      kinds.split(','),
    )
}

export function addOriginsFlag(command: Command): Command {
  return command.option('--no-origins', 'run faster, and do not say where uninitialised values came from')
}

export function addLibraryFlags(command: Command): Command {
  command
    .argument('[inputs...]', "headers (or '<zlib.h>'), C sources, and libraries")
    .option('-l, --library <name>', 'link a library by name', appendFlagValue)
  return addOriginsFlag(addFilterFlags(addBuildFlags(command)))
    .option('--ldflags <flags>', 'more linker flags')
    .addOption(new Option('--checker <name>', 'what checks memory (default: memcheck)').choices(CHECKER_NAMES))
    .option('--timeout <ms>', 'the limit for one call', Number)
}

function splitAtEquals(text: string): [name: string, value: string | undefined] {
  const [name = '', ...value] = text.split('=')
  return [name, value.length > 0 ? value.join('=') : undefined]
}

function toProjectOption({ project, target, projectArg: args }: BuildFlags): LoadOptions['project'] {
  if (!project && !target && !args) return undefined
  const dir = project === true ? undefined : project
  if (dir && /\.h$/.test(dir))
    throw createOptionError(`--project took ${dir} as its directory. Put the header before it, or write --project=.`)
  return { dir, target, args }
}

export function toBuildOptions(flags: BuildFlags): LoadOptions {
  const { includeDir, define = [], cflags, pkgConfig, compileCommands, code, free = [] } = flags
  const defines = Object.fromEntries(define.map(splitAtEquals).map(([name, value]) => [name, value ?? true]))
  const functions = Object.fromEntries(
    free.map(splitAtEquals).map(([name, value]) => [name, { free: value ?? 'free' }]),
  )
  return {
    includeDirs: includeDir,
    defines,
    cflags,
    pkgConfig,
    project: toProjectOption(flags),
    compileCommands,
    code,
    functions,
  }
}

export function toLogFilter(flags: FilterFlags): LogFilter {
  const { leakKinds, suppressions } = toSettings({ leakKinds: flags.leakKinds, suppressions: flags.suppressions })
  return {
    leakKinds,
    checksDescriptorsOutsideCases: flags.leakKinds?.includes('descriptor'),
    suppressions: suppressions.flatMap(readSuppressions),
    origins: flags.origins,
  }
}

/** Classifies `inputs` by extension. A lone header implies its sibling source, and a lone source its header. */
export function toLoadOptions(inputs: string[], flags: LibraryFlags): LoadOptions {
  let header = inputs.filter((input) => /\.(h|hh|hpp)$/.test(input) || isSystemHeader(input))
  let sources = inputs.filter((input) => /\.(c|cc|cpp|cxx|C|s|S)$/.test(input))
  let library = [
    ...inputs.filter((input) => !header.includes(input) && !sources.includes(input)),
    ...(flags.library ?? []),
  ]
  if (header.length === 0) header = sources.map((source) => source.replace(/\.\w+$/, '.h')).filter(existsSync)
  if (header.length === 0 && !flags.code) {
    if (!sources[0]?.endsWith('.c')) throw createOptionError('Name a header, as in: stack.h stack.c')
    // No header exists, so the first source provides the declarations.
    header = sources.splice(0, 1)
  } else if (sources.length + library.length === 0 && !flags.pkgConfig && !toProjectOption(flags)) {
    const siblingFiles = header.map(findSiblingImplementation)
    sources = siblingFiles.flatMap((siblings) => siblings.sources)
    library = siblingFiles.flatMap((siblings) => siblings.library)
  }
  const { ldflags, checker, timeout, suppressions, leakKinds, origins } = flags
  return {
    ...toBuildOptions(flags),
    header,
    sources,
    library,
    ldflags,
    checker,
    timeout,
    suppressions,
    leakKinds,
    origins,
  }
}
