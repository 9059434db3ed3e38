import { isAbsolute, join, resolve } from 'node:path'
import { fileURLToPath } from 'node:url'
import {
  BOOLEAN_RULE,
  isObject,
  isSystemHeader,
  LOAD_RULES,
  type LoadOptions,
  mergeOptions,
  PATH_RULE,
  toList,
  validateOptions,
} from '../../src/entries/basics.ts'
import {
  type Budget,
  findSiblingImplementation,
  matchesSourcePatterns,
  validateBudget,
} from '../../src/entries/start.ts'

export interface PluginOptions extends LoadOptions {
  /**
   * `load` options by header path, for `import … from './x.h'`. Without `sources` or `library` here,
   * the `x.c`, `libx.so` or `x.so` in the header's directory is used.
   */
  libraries?: Record<string, LoadOptions>
  /** Starts every test in a new fork of the process, with the state that it had after set-up. @default false */
  isolate?: boolean
  /** A budget for every test. One test can change it with the option `meta: { memvetLimits }`. */
  limits?: Budget
  /** Also runs the project's C tests: `true` detects the build directory, and a path names one or a test program. */
  cTests?: boolean | string | string[] | CTestOptions
  /** Where to write reports. With `lcov`, the C code's coverage is measured. */
  report?: { json?: string; sarif?: string; html?: string; lcov?: string; repro?: string }
}

export interface CTestOptions {
  /** CTest or Meson build directories, or test programs. By default the build directory is detected. */
  paths?: string | string[]
  /** Globs for the test functions of a program with no known framework. */
  cases?: string | string[]
  /** The timeout of each test in milliseconds. Overrides the build system's. */
  timeout?: number
  /** Multiplies each test's own timeout. @default 30 */
  timeoutScale?: number
  /** The configuration to test in a multi-configuration CMake build. */
  config?: string
}

/** The options that the plugin provides to each test worker. */
export interface WorkerOptions {
  defaults: LoadOptions
  /** By absolute header path. */
  libraries: Record<string, LoadOptions>
  isolate: boolean
  limits?: Budget
  /** Whether vitest gives each test file a worker of its own. */
  isFileIsolated?: boolean
  /** Whether vitest is in watch mode. */
  watch?: boolean
  /** The output directory for reproducers, if they are enabled. */
  repro?: string
  /** The run directories of the pre-started supervisors, by key. */
  supervisors: Record<string, string>
}

function isStringOrStringList(value: unknown): boolean {
  return [value].flat().every((item) => typeof item === 'string')
}

function validateCTests(options: CTestOptions): void {
  validateOptions(
    options,
    {
      paths: ['a path or a list of paths', isStringOrStringList],
      cases: ['a glob or a list of globs', isStringOrStringList],
      timeout: ['a number of milliseconds', (value) => typeof value === 'number' && value >= 0],
      timeoutScale: ['a number above 0', (value) => typeof value === 'number' && value > 0],
      config: ['a name', (value) => typeof value === 'string'],
    },
    'cTests.',
  )
}

export function validatePluginOptions(options: PluginOptions): void {
  validateOptions(options, {
    ...LOAD_RULES,
    libraries: ['an object of load options, by header', isObject],
    isolate: BOOLEAN_RULE,
    limits: ['an object such as { peakBytes }', isObject],
    cTests: [
      'true, paths, or an object',
      (value) => typeof value === 'boolean' || isStringOrStringList(value) || isObject(value),
    ],
    report: ['an object of paths', isObject],
  })
  validateOptions(
    options.report ?? {},
    { json: PATH_RULE, sarif: PATH_RULE, html: PATH_RULE, lcov: PATH_RULE, repro: PATH_RULE },
    'report.',
  )
  validateBudget(options.limits ?? {}, 'limits.')
  if (isObject(options.cTests)) validateCTests(options.cTests)
  for (const [header, entry] of Object.entries(options.libraries ?? {}))
    validateOptions(entry, LOAD_RULES, `libraries['${header}'].`)
}

/** Paths in the config are relative to the project's `root`, not to vitest's working directory. */
export function toWorkerOptions(
  { libraries = {}, isolate = false, limits, report: _, cTests: __, ...defaults }: PluginOptions,
  root: string,
): WorkerOptions {
  const entries = Object.entries(libraries).map(([header, entry]) => [
    resolve(root, header),
    resolveOptionPaths(inheritProject(defaults, entry), root),
  ])
  return {
    defaults: resolveOptionPaths(defaults, root),
    libraries: Object.fromEntries(entries),
    isolate,
    limits,
    supervisors: {},
  }
}

/** Must precede `resolveOptionPaths`, which would give `entry` its own default project directory. */
function inheritProject({ project }: LoadOptions, entry: LoadOptions): LoadOptions {
  const entryProject = entry.project === true && project ? undefined : entry.project
  return { ...entry, ...mergeOptions({ project }, { project: entryProject }) }
}

function resolveOptionPaths(options: LoadOptions, root: string): LoadOptions {
  const resolvePath = (pathOrUrl: string | URL): string => {
    const path = pathOrUrl instanceof URL || pathOrUrl.startsWith('file://') ? fileURLToPath(pathOrUrl) : pathOrUrl
    return isSystemHeader(path) || isAbsolute(path) || root === process.cwd() ? path : join(root, path)
  }
  const resolved = { ...options }
  for (const name of ['header', 'sources', 'includeDirs', 'suppressions'] as const)
    resolved[name] &&= toList(options[name]).map(resolvePath)
  resolved.library &&= toList(options.library).map((library) =>
    /\/|\.(a|o|so)$/.test(String(library)) ? resolvePath(library) : library,
  )
  if (options.project) {
    const project = options.project === true ? {} : options.project
    resolved.project = { ...project, dir: resolvePath(project.dir ?? '.') }
  }
  resolved.compileCommands &&= resolvePath(resolved.compileCommands)
  resolved.cwd &&= resolvePath(resolved.cwd)
  return resolved
}

/** An imported C file needs its library's other sources, and the same flags. */
function findOptionsForSource(file: string, libraries: WorkerOptions['libraries']): LoadOptions | undefined {
  if (!file.endsWith('.c')) return undefined
  const matchingOptions = Object.values(libraries).find(({ sources }) =>
    matchesSourcePatterns(file, toList(sources).map(String)),
  )
  return matchingOptions ?? libraries[file.replace(/c$/, 'h')]
}

/** The options for `import`ing a header. */
export function resolveHeaderOptions(header: string, { defaults, libraries }: WorkerOptions): LoadOptions {
  const entry = libraries[header] ?? findOptionsForSource(header, libraries) ?? {}
  const options = {
    ...mergeOptions(defaults, entry),
    header: [...new Set([...toList(entry.header ?? defaults.header), header])],
  }
  if (entry.sources || entry.library || entry.pkgConfig || options.project) return options
  const { sources, library } = findSiblingImplementation(header)
  return {
    ...options,
    sources: [...toList(options.sources), ...sources],
    library: [...library, ...toList(options.library)],
  }
}

type FunctionMap = Record<string, unknown> | undefined

/** Applies `convert` to each function in the options. Functions cannot be sent to a worker, so their source is. */
export function mapFunctions(
  { defaults, libraries, ...rest }: WorkerOptions,
  convert: (value: unknown) => unknown,
): WorkerOptions {
  const convertFunctions = (functions: FunctionMap): FunctionMap =>
    functions && Object.fromEntries(Object.entries(functions).map(([name, fn]) => [name, convert(fn)]))
  const convertOptions = (options: LoadOptions): LoadOptions =>
    ({
      ...options,
      wrappers: convertFunctions(options.wrappers),
      implement: convertFunctions(options.implement),
    }) as LoadOptions
  return {
    ...rest,
    defaults: convertOptions(defaults),
    libraries: Object.fromEntries(Object.entries(libraries).map(([header, entry]) => [header, convertOptions(entry)])),
  }
}

export function reviveFunction(source: unknown): unknown {
  try {
    return new Function(`return (${source})`)()
  } catch {
    // The source of a shorthand method is not a valid expression.
    return Object.values(new Function(`return ({ ${source} })`)())[0]
  }
}
