import { accessSync, constants } from 'node:fs'
import { resolve } from 'node:path'
import { fileURLToPath } from 'node:url'
import { inspect } from 'node:util'
import { createDeletedCwdError, isSystemError, MemvetError } from './errors.ts'
import { splitFlags } from './split-flags.ts'

/** Each checker has a descriptor in checkers/descriptors.ts. */
export const CHECKER_NAMES = ['memcheck', 'asan', 'none'] as const
export type CheckerName = (typeof CHECKER_NAMES)[number]
export const BUILD_SYSTEM_NAMES = ['cmake', 'meson', 'autotools'] as const
export type BuildSystemName = (typeof BUILD_SYSTEM_NAMES)[number]
export type LeakKind = 'definite' | 'descriptor' | 'possible' | 'reachable' | 'unload'
type Path = string | URL
type OneOrMore<T> = T | readonly T[]
// biome-ignore lint/suspicious/noExplicitAny: without generated types, C values have no static type
export type AnyFunction = (...args: any[]) => any

export interface FunctionSettings {
  /** The caller owns the result. A string or bytes result is copied, then passed to this function. */
  free?: string
  /** The result is bytes. The argument with this name or position (from 0) holds their count. */
  length?: string | number
  /** A second name for the function. */
  alias?: string
  /** Omits the function from the library object. */
  private?: boolean
  returns?: 'string' | 'pointer' | 'bigint'
}

export interface ProjectOptions {
  /** The directory of the top-level build file. @default the working directory */
  dir?: Path
  /** @default the only library */
  target?: string
  /** Arguments for the configure step. */
  args?: OneOrMore<string>
  /** For a directory with several build systems. @default the first found of 'cmake', 'meson' and 'autotools' */
  system?: BuildSystemName
}

export interface LoadOptions {
  /** A path or URL, a system header as `'<zlib.h>'`, or a list. A C file gives its static functions too. */
  header?: OneOrMore<Path>
  /** A path to a `.so` or `.a`, a linker name such as `'z'`, or a list. */
  library?: OneOrMore<Path>
  /** C or C++ files or globs, compiled with `-g -O0` and then `cflags`. */
  sources?: OneOrMore<Path>
  /** A CMake, Meson or Autotools project, which memvet builds out of tree. It provides the library and its flags. */
  project?: boolean | ProjectOptions
  /** The path of a `compile_commands.json`. Each of `sources` is compiled with its own flags from there. */
  compileCommands?: Path
  /** C text read after the headers. Prototypes are bound; definitions are compiled and bound. */
  code?: string
  includeDirs?: OneOrMore<Path>
  /** `true` defines a bare name; `false` leaves it undefined. */
  defines?: Record<string, string | number | bigint | boolean>
  cflags?: OneOrMore<string>
  ldflags?: OneOrMore<string>
  pkgConfig?: OneOrMore<string>
  /** @default process.env.MEMVET_CHECKER, or 'memcheck' */
  checker?: CheckerName
  /** Settings by C function name. */
  functions?: Record<string, FunctionSettings>
  /** For the header's `// $ wrapper` directives. */
  wrappers?: Record<string, (fn: AnyFunction) => AnyFunction>
  /** Defines, in JS, functions that the header declares and the library leaves undefined. */
  implement?: Record<string, AnyFunction>
  /** Which leaks fail. @default ['definite', 'descriptor'] */
  leakKinds?: readonly LeakKind[]
  /** The timeout of one call, in milliseconds. @default 30000 */
  timeout?: number
  /** Valgrind suppression files. */
  suppressions?: OneOrMore<Path>
  valgrindArgs?: OneOrMore<string>
  /** Whether Memcheck tracks the origin of each uninitialised value. `false` is faster. @default true */
  origins?: boolean
  /** Added to the library's environment; `undefined` removes a variable. */
  env?: Record<string, string | undefined>
  /** The library's working directory. */
  cwd?: Path
}

export interface ProjectSettings {
  dir: string
  target?: string
  args: string[]
  system?: BuildSystemName
}

/** `LoadOptions` with every default filled in and every plain path made absolute. */
export interface Settings {
  /** The directory against which relative globs and flags are resolved. */
  base: string
  headers: string[]
  libraries: string[]
  sources: string[]
  project?: ProjectSettings
  compileCommands?: string
  code: string
  includeDirs: string[]
  defines: string[]
  cflags: string[]
  ldflags: string[]
  pkgConfig: string[]
  checker: CheckerName
  functions: Record<string, FunctionSettings>
  wrappers: NonNullable<LoadOptions['wrappers']>
  implement: NonNullable<LoadOptions['implement']>
  leakKinds: readonly LeakKind[]
  timeout: number
  suppressions: string[]
  valgrindArgs: string[]
  origins: boolean
  env: NonNullable<LoadOptions['env']>
  cwd: string
}

export type OptionRule = [expected: string, accepts: (value: unknown) => boolean]

const isNonEmptyString = (value: unknown): boolean => typeof value === 'string' && value !== ''
const isPath = (value: unknown): boolean =>
  isNonEmptyString(value) || (value instanceof URL && value.protocol === 'file:')
export const isObject = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null && !Array.isArray(value)
const createEnumRule = (...names: string[]): OptionRule => [
  `one of ${names.map((name) => `'${name}'`).join(', ')}`,
  (value) => names.includes(value as string),
]
const createRecordRule = (expected: string, ...types: string[]): OptionRule => [
  `an object of ${expected}`,
  (value) => isObject(value) && Object.values(value).every((item) => types.includes(typeof item)),
]
export const PATH_RULE: OptionRule = ['a path', isPath]
export const BOOLEAN_RULE: OptionRule = ['true or false', (value) => typeof value === 'boolean']
const PATH_LIST_RULE: OptionRule = ['a path or a list of paths', (value) => toList(value).every(isPath)]
const STRING_LIST_RULE: OptionRule = ['a string or a list of strings', (value) => toList(value).every(isNonEmptyString)]
const FUNCTION_NAME_RULE: OptionRule = ['a function name', isNonEmptyString]
const CHECKER_RULE = createEnumRule(...CHECKER_NAMES)
const LEAK_KIND_RULE = createEnumRule('definite', 'descriptor', 'possible', 'reachable', 'unload')

export const LOAD_RULES: Record<keyof LoadOptions, OptionRule> = {
  header: PATH_LIST_RULE,
  library: PATH_LIST_RULE,
  sources: PATH_LIST_RULE,
  project: [
    'true, or an object such as { dir, target, args }',
    (value) => typeof value === 'boolean' || (isObject(value) && !(value instanceof URL)),
  ],
  compileCommands: PATH_RULE,
  code: ['a string of C', (value) => typeof value === 'string'],
  includeDirs: PATH_LIST_RULE,
  defines: createRecordRule('strings, numbers or booleans', 'string', 'number', 'bigint', 'boolean'),
  cflags: STRING_LIST_RULE,
  ldflags: STRING_LIST_RULE,
  pkgConfig: STRING_LIST_RULE,
  checker: CHECKER_RULE,
  functions: createRecordRule('settings', 'object'),
  wrappers: createRecordRule('functions', 'function'),
  implement: createRecordRule('functions', 'function'),
  leakKinds: [`a list, each ${LEAK_KIND_RULE[0]}`, (value) => Array.isArray(value) && value.every(LEAK_KIND_RULE[1])],
  timeout: ['a positive number of milliseconds', (value) => typeof value === 'number' && value > 0],
  suppressions: PATH_LIST_RULE,
  valgrindArgs: STRING_LIST_RULE,
  origins: BOOLEAN_RULE,
  env: createRecordRule('strings', 'string', 'undefined'),
  cwd: PATH_RULE,
}

const PROJECT_RULES: Record<keyof ProjectOptions, OptionRule> = {
  dir: PATH_RULE,
  target: ["a target's name", isNonEmptyString],
  args: STRING_LIST_RULE,
  system: createEnumRule(...BUILD_SYSTEM_NAMES),
}

const FUNCTION_RULES: Record<keyof FunctionSettings, OptionRule> = {
  free: FUNCTION_NAME_RULE,
  length: ["an argument's name or position", (value) => isNonEmptyString(value) || Number.isInteger(value)],
  alias: FUNCTION_NAME_RULE,
  private: BOOLEAN_RULE,
  returns: createEnumRule('string', 'pointer', 'bigint'),
}

export function validateOptions(options: unknown, rules: Record<string, OptionRule>, prefix = ''): void {
  if (!isObject(options)) throw createOptionError(`Expected an object of options, but got ${inspect(options)}.`)
  for (const [name, value] of Object.entries(options)) {
    const rule = Object.hasOwn(rules, name) ? rules[name] : undefined
    if (!rule)
      throw createOptionError(`Unknown option "${prefix}${name}". The options are: ${Object.keys(rules).join(', ')}.`)
    if (value !== undefined && !rule[1](value)) {
      throw createOptionError(`The option "${prefix}${name}" must be ${rule[0]}, but got ${inspect(value)}.`)
    }
  }
}

export function createOptionError(message: string): MemvetError {
  return new MemvetError('INVALID_OPTION', message)
}

export function toList<T>(value: OneOrMore<T> | undefined): T[] {
  if (value === undefined) return []
  return Array.isArray(value) ? [...value] : [value as T]
}

function toPathString(path: Path): string {
  return typeof path !== 'string' || path.startsWith('file://') ? fileURLToPath(path) : path
}

export function isSystemHeader(header: string): boolean {
  return header.startsWith('<') && header.endsWith('>')
}

/** Splits a string like a command line. The items of a list are used verbatim. */
function toFlags(flags: OneOrMore<string> | undefined): string[] {
  return typeof flags === 'string' ? splitFlags(flags) : toList(flags)
}

export function getDefaultChecker(): CheckerName {
  const name = process.env.MEMVET_CHECKER || 'memcheck'
  if (!CHECKER_RULE[1](name)) throw createOptionError(`MEMVET_CHECKER must be ${CHECKER_RULE[0]}, but is "${name}".`)
  return name as CheckerName
}

/** Overrides `defaults` with `options`. Objects such as `defines` merge by key. */
export function mergeOptions(defaults: LoadOptions, options: LoadOptions): LoadOptions {
  const merged: Record<string, unknown> = { ...defaults }
  for (const [name, value] of Object.entries(options)) {
    const defaultValue = merged[name]
    if (value !== undefined)
      merged[name] =
        isObject(defaultValue) && !(defaultValue instanceof URL) && isObject(value)
          ? { ...defaultValue, ...value }
          : value
  }
  return merged
}

/** Returns the errno code if `directory` cannot be a process's working directory. */
function getDirectoryAccessError(directory: string): string | undefined {
  try {
    accessSync(`${directory}/.`, constants.X_OK)
    return undefined
  } catch (error) {
    return isSystemError(error) ? error.code : 'EINVAL'
  }
}

/** The compiler runs in `directory`. Node caches `process.cwd()`, so it may return a deleted directory. */
function assertWorkingDirectory(directory: string): void {
  const errorCode = getDirectoryAccessError(directory)
  if (errorCode === 'ENOENT') throw createDeletedCwdError()
  if (!errorCode) return
  throw new MemvetError(
    'SYSTEM_REFUSED',
    `This user cannot enter the working directory, ${directory}. Change to another, or give the user permission.`,
  )
}

function toProjectSettings(project: LoadOptions['project'], baseDirectory: string): ProjectSettings | undefined {
  if (!project) return undefined
  const projectOptions = project === true ? {} : project
  validateOptions(projectOptions, PROJECT_RULES, 'project.')
  const { dir = '.', target, args, system } = projectOptions
  return { dir: resolve(baseDirectory, toPathString(dir)), target, args: toFlags(args), system }
}

export function toSettings(options: LoadOptions, baseDirectory: string = process.cwd()): Settings {
  validateOptions(options, LOAD_RULES)
  for (const [name, settings] of Object.entries(options.functions ?? {})) {
    validateOptions(settings, FUNCTION_RULES, `functions.${name}.`)
  }
  const toAbsolutePath = (path: Path): string => resolve(baseDirectory, toPathString(path))
  const cwd = toAbsolutePath(options.cwd ?? '.')
  assertWorkingDirectory(baseDirectory)
  if (getDirectoryAccessError(cwd))
    throw createOptionError(`The option "cwd" must name a directory that exists and can be entered, but got ${cwd}.`)
  const valgrindArgs = toFlags(options.valgrindArgs)
  const suppressionFlags = valgrindArgs.filter((flag) => flag.startsWith('--suppressions='))
  return {
    base: baseDirectory,
    headers: toList(options.header).map((path) => (isSystemHeader(String(path)) ? String(path) : toAbsolutePath(path))),
    libraries: toList(options.library).map(toPathString),
    sources: toList(options.sources).map(toPathString),
    project: toProjectSettings(options.project, baseDirectory),
    compileCommands: options.compileCommands && toAbsolutePath(options.compileCommands),
    code: options.code ?? '',
    includeDirs: toList(options.includeDirs).map(toAbsolutePath),
    defines: Object.entries(options.defines ?? {})
      .filter(([, value]) => value !== false)
      .map(([name, value]) => (value === true ? name : `${name}=${value}`)),
    cflags: toFlags(options.cflags),
    ldflags: toFlags(options.ldflags),
    pkgConfig: toList(options.pkgConfig),
    checker: options.checker ?? getDefaultChecker(),
    functions: options.functions ?? {},
    wrappers: options.wrappers ?? {},
    implement: options.implement ?? {},
    leakKinds: options.leakKinds ?? ['definite', 'descriptor'],
    timeout: options.timeout ?? 30_000,
    suppressions: [...toList(options.suppressions), ...suppressionFlags.map((flag) => flag.replace(/^.*?=/, ''))].map(
      toAbsolutePath,
    ),
    valgrindArgs: valgrindArgs.filter((flag) => !suppressionFlags.includes(flag)),
    origins: options.origins ?? true,
    env: options.env ?? {},
    cwd,
  }
}
