import { accessSync, constants, existsSync } from 'node:fs'
import { dirname, join, resolve } from 'node:path'
import { type ErrorCode, isSystemError, MemvetError } from '../errors.ts'
import { createOptionError, isSystemHeader, type Settings } from '../options.ts'
import { packageRoot, requireLazily } from '../package.ts'
import { splitShellWords } from '../split-flags.ts'
import { findProgram } from '../system/find-program.ts'
import { isFile } from './file-stamps.ts'
import { type Compiler, findCompiler, runCommand } from './toolchain.ts'
import { resolveUserBuild } from './user-build.ts'

/** The settings that determine a build, with globs and pkg-config names resolved. */
export interface BuildInputs {
  compiler: Compiler
  /** The command prefix for any other compiler that reads the headers. `compiler` already includes it. */
  compilerLauncher: string[]
  base: string
  headers: string[]
  code: string
  sources: string[]
  /** Absolute paths and `-l` flags. */
  libraries: string[]
  cflags: string[]
  ldflags: string[]
  implemented: string[]
  /** The complete flags of each source that has its own. */
  sourceFlags: Map<string, string[]>
  /** The files from which the project or its compile commands were read. */
  buildFiles: string[]
}

// Valgrind 3.19 cannot read clang's DWARF 5. An inlined memcpy would hide an overlap.
export const DEBUG_FLAGS: string[] = ['-g', '-gdwarf-4', '-O0', '-fPIC', '-fno-builtin-memcpy']

/** `checkerFlags` are those that the checker needs the library compiled with. */
export async function resolveBuildInputs(settings: Settings, checkerFlags: string[]): Promise<BuildInputs> {
  const { base, headers, code } = settings
  if (headers.length === 0 && !code)
    throw createOptionError('Nothing to bind: give a "header", or C declarations in "code".')
  const userHeaders = headers.filter((header) => !isSystemHeader(header))
  for (const header of userHeaders) rejectUnreadable(header, 'HEADER_NOT_FOUND')
  const missing = userHeaders.find((header) => !isFile(header))
  if (missing) {
    throw new MemvetError(
      'HEADER_NOT_FOUND',
      `The header ${missing} does not exist. Relative paths start at ${base}; write a system header in angle brackets, as '<zlib.h>'.`,
    )
  }
  const compiler = findCompiler()
  const matched = settings.sources.map((pattern) => expandSources(pattern, base))
  const { sources, ...userBuild } = await resolveUserBuild(settings, matched, [...DEBUG_FLAGS, ...checkerFlags])
  const packages = await queryPkgConfig(settings.pkgConfig, base)
  const headerDirectories = [...new Set(userHeaders.map((header) => dirname(header)))]
  const cflags = [
    ...DEBUG_FLAGS,
    ...checkerFlags,
    ...settings.includeDirs.map((directory) => `-I${directory}`),
    ...settings.defines.map((definition) => `-D${definition}`),
    ...packages.cflags,
    ...settings.cflags,
  ]
  const includeDirs = getFlagPaths([...userBuild.cflags, ...cflags], '-I', base)
  // Searched last, so that a project's own string.h never shadows the system's.
  for (const directory of new Set([
    ...headerDirectories,
    ...userBuild.fallbackDirectories,
    join(packageRoot, 'include'),
  ]))
    if (!includeDirs.includes(directory)) cflags.push('-idirafter', directory)
  return {
    compiler: addLauncher(compiler, userBuild.compilerLauncher),
    compilerLauncher: userBuild.compilerLauncher,
    base,
    headers,
    code,
    sources,
    libraries: [...userBuild.libraries, ...settings.libraries.map((library) => resolveLibrary(library, base))],
    cflags: [...userBuild.cflags, ...cflags],
    ldflags: [...userBuild.ldflags, ...packages.ldflags, ...settings.ldflags],
    implemented: Object.keys(settings.implement).sort(),
    sourceFlags: new Map([...userBuild.sourceFlags].map(([source, flags]) => [source, [...flags, ...cflags]])),
    buildFiles: userBuild.files,
  }
}

export function addLauncher(compiler: Compiler, [path, ...args]: string[]): Compiler {
  if (!path) return compiler
  const leadingArgs = [...args, compiler.path, ...compiler.leadingArgs]
  return { path, leadingArgs, identity: JSON.stringify([compiler.identity, args]) }
}

/** Returns the directories given to `flag`, either joined to it or as the next argument. */
export function getFlagPaths(flags: string[], flag: string, base: string): string[] {
  return flags.flatMap((argument, index) =>
    argument.startsWith(flag) ? resolve(base, argument.slice(flag.length) || (flags[index + 1] ?? '')) : [],
  )
}

/** A missing file is left to the caller, which may interpret `path` as a glob or a library name. */
function rejectUnreadable(path: string, code: ErrorCode): void {
  try {
    accessSync(path, constants.R_OK)
  } catch (error) {
    if (!isSystemError(error) || error.code !== 'EACCES') return
    throw new MemvetError(
      code,
      `${path} cannot be read: permission is denied. Give this user read access to it, and search access to each parent directory.`,
    )
  }
}

function expandSources(pattern: string, base: string): string[] {
  const path = resolve(base, pattern)
  rejectUnreadable(path, 'SOURCE_NOT_FOUND')
  if (isFile(path)) return [path]
  const { globSync } = requireLazily('tinyglobby') as typeof import('tinyglobby')
  const matches = globSync(pattern, { cwd: base, absolute: true, expandDirectories: false }).sort()
  for (const match of matches) rejectUnreadable(match, 'SOURCE_NOT_FOUND')
  if (matches.length > 0) return matches
  throw new MemvetError('SOURCE_NOT_FOUND', `No source file matches "${pattern}". Relative paths start at ${base}.`)
}

function resolveLibrary(library: string, base: string): string {
  if (!/\/|\.(a|o|so(\.\d+)*)$/.test(library)) return library.startsWith('-l') ? library : `-l${library}`
  const path = resolve(base, library)
  rejectUnreadable(path, 'LIBRARY_NOT_FOUND')
  if (isFile(path)) return path
  // A bare libz.so.1 is for the linker to find.
  if (/^lib[^/]+\.so\.\d/.test(library)) return `-l:${library}`
  throw new MemvetError(
    'LIBRARY_NOT_FOUND',
    `The library ${path} ${existsSync(path) ? 'is not a file' : 'does not exist'}. Build it first, or list its C files in "sources". Relative paths start at ${base}.`,
  )
}

async function queryPkgConfig(names: string[], base: string): Promise<{ cflags: string[]; ldflags: string[] }> {
  if (names.length === 0) return { cflags: [], ldflags: [] }
  const path = findProgram(process.env.PKG_CONFIG || 'pkg-config')
  if (!path) {
    throw new MemvetError(
      'LIBRARY_NOT_FOUND',
      'pkg-config was not found. Install it (Debian and Ubuntu: sudo apt-get install pkg-config).',
    )
  }
  const queryFlags = async (option: string): Promise<string[]> => {
    const { ok, stdout, stderr } = await runCommand({ path, leadingArgs: [] }, [option, ...names], base)
    if (ok) return splitShellWords(stdout)
    throw new MemvetError(
      'LIBRARY_NOT_FOUND',
      `pkg-config cannot find ${names.join(', ')}. Install the development package, or set PKG_CONFIG_PATH.\n${stderr}`,
    )
  }
  const [cflags, ldflags] = await Promise.all([queryFlags('--cflags'), queryFlags('--libs')])
  return { cflags, ldflags }
}
