import { existsSync, readdirSync } from 'node:fs'
import { basename, dirname, isAbsolute, join } from 'node:path'
import { isSourceInList } from '../build/bound-sources.ts'
import { filterFlagsForLanguage, isCpp } from '../build/compile-sources.ts'
import { type BuildInputs, DEBUG_FLAGS, getFlagPaths } from '../build/inputs.ts'
import type { Finding } from '../findings/finding.ts'
import { shortenPath } from '../findings/format-findings.ts'
import { isSystemHeader } from '../options.ts'
import { packageRoot } from '../package.ts'
import type { TracedLibrary } from '../session/host-state/trace.ts'
import { formatShellCommand } from './c-text.ts'
import type { Redaction } from './redaction.ts'

/** The commands that build and run a reproducer, for both memvet and the recipient. */

/** The workarounds that the program needs in order to build, derived from compiler diagnostics. */
export interface BuildWorkarounds {
  /** The warnings to disable, such as `-Wuse-after-free`. */
  warnings: Set<string>
  /** The header's `inline` functions that no library defines. */
  inlines: Set<string>
  /** The program's definitions override those in the library's sources, such as another `main`. */
  overridesDuplicates: boolean
}

const BUNDLED_INCLUDE_DIRECTORY = join(packageRoot, 'include')
/** LeakSanitizer does not report these leak kinds, and Memcheck does only with `--show-leak-kinds`. */
const STILL_REACHABLE_KINDS = ['reachable', 'unload', 'growth']

export function isStillReachable(finding: Finding | undefined): boolean {
  return STILL_REACHABLE_KINDS.includes(finding?.leakKind ?? '')
}

export function isSanitised({ built }: TracedLibrary): boolean {
  return built.inputs.cflags.some((flag) => /^-fsanitize=.*address/.test(flag))
}

export function usesBundledHeaders({ built }: TracedLibrary): boolean {
  return built.files.some((file) => dirname(file) === BUNDLED_INCLUDE_DIRECTORY)
}

/** The sources that the program does not `#include`. */
export function listSeparateSources({ sources, headers }: BuildInputs): string[] {
  return sources.filter((source) => !isSourceInList(source, headers))
}

/** The program needs C99, and must not get the project's warning flags or memvet's own macro definitions. */
export function getProgramFlags(cflags: string[]): string[] {
  return filterFlagsForLanguage(false, cflags)
    .filter((flag) => !/^(-w$|-W(?![pla],)|-pedantic|-Dmemvet_)/.test(flag))
    .map((flag) => (/^-(ansi|std=(c|gnu)(89|90))$/.test(flag) ? '-std=gnu99' : flag))
}

export function getLinkFlags(inputs: BuildInputs, { overridesDuplicates }: BuildWorkarounds): string[] {
  const { libraries, ldflags, sources, base } = inputs
  const shared = libraries.filter((library) => isAbsolute(library) && /\.so[.\d]*$/.test(library))
  const directories = new Set([...shared.map((library) => dirname(library)), ...getFlagPaths(ldflags, '-L', base)])
  return [
    ...libraries,
    ...ldflags,
    ...[...directories].map((directory) => `-Wl,-rpath,${directory}`),
    ...(overridesDuplicates ? ['-Wl,--allow-multiple-definition'] : []),
    ...(sources.some(isCpp) ? ['-lstdc++'] : []),
    '-lm',
  ]
}

export function getValgrindFlags({ settings }: TracedLibrary, finding: Finding | undefined): string[] {
  const kind = finding?.kind
  return [
    '--leak-check=full',
    // At lower addresses, ordinary integers can be mistaken for pointers into a large block.
    ...(kind === 'leak' ? ['--aspace-minaddr=0x200000000'] : []),
    ...(isStillReachable(finding) ? ['--show-leak-kinds=all'] : []),
    ...(kind === 'uninitialised' ? ['--track-origins=yes'] : []),
    ...(kind === 'fd-leak' ? ['--track-fds=yes'] : []),
    // With the default of 16 bytes, an access a few elements past the end falls in the next block.
    ...(kind === 'invalid-read' || kind === 'invalid-write' ? ['--redzone-size=64'] : []),
    ...settings.suppressions.map((file) => `--suppressions=${file}`),
    ...settings.valgrindArgs,
  ]
}

export const SANITIZER_OPTIONS = {
  ASAN_OPTIONS:
    'halt_on_error=0:handle_abort=1:detect_stack_use_after_return=1:allocator_may_return_null=1:fast_unwind_on_malloc=0',
  UBSAN_OPTIONS: 'print_stacktrace=1',
  // GLib's slices would hide leaks.
  G_SLICE: 'always-malloc',
}

/** The shell commands, to be run in the directory that the library was loaded from. */
export function formatCommands(
  library: TracedLibrary,
  finding: Finding | undefined,
  path: string,
  workarounds: BuildWorkarounds,
  redaction: Redaction,
): string[] {
  const { header } = library.built
  const inputs = redaction.redactInputs(library.built.inputs)
  const { base } = inputs
  const { cwd } = library.settings
  const isClang = header.types.dialect.compiler === 'clang'
  const toRelativeArgument = (word: string): string => {
    const [, flag = '', file] = /^(-I|--suppressions=)?(\/.*)/s.exec(word) ?? []
    const short = file === undefined ? word : shortenPath(file, base) || '.'
    return flag + (!flag && short !== word && short.startsWith('-') ? `./${short}` : short)
  }
  // Valgrind 3.19 cannot read clang's DWARF 5, and an inlined memcpy would hide an overlap.
  const compilerCommand = [isClang ? 'clang' : 'cc', '-g', ...(isClang ? ['-gdwarf-4'] : []), '-fno-builtin-memcpy']
  const program = basename(path, '.c') === basename(path) ? `${path}.out` : path.slice(0, -'.c'.length)
  const sources = listSeparateSources(inputs)
  const hasOwnFlags = (source: string): boolean =>
    inputs.sourceFlags.has(source) || (isCpp(source) && inputs.cflags.some((flag) => flag.startsWith('-std=')))
  const getObjectPath = (source: string): string => `${program}-${sources.indexOf(source) + 1}.o`
  const compilations = sources.filter(hasOwnFlags).map((source) => {
    const flags = filterFlagsForLanguage(isCpp(source), inputs.sourceFlags.get(source) ?? inputs.cflags)
    return [...compilerCommand, ...getDisplayedFlags(library, flags), '-c', source, '-o', getObjectPath(source)]
  })
  const linkInputs = sources.map((source) => (hasOwnFlags(source) ? getObjectPath(source) : source))
  const flags = getDisplayedFlags(library, getProgramFlags(inputs.cflags))
  const link = [...compilerCommand, ...flags, path, ...linkInputs, ...getLinkFlags(inputs, workarounds), '-o', program]
  // Constructors run before `main` sets these variables. A comment cannot contain a control character.
  const variables = redaction
    .getVariables(library.settings)
    .flatMap(([name, value]) => (value === undefined || /\p{C}/u.test(value) ? [] : `${name}=${value}`))
  const checker = [
    ...(variables.length > 0 ? ['env'] : []),
    ...(isSanitised(library)
      ? [...Object.entries(SANITIZER_OPTIONS).map(([name, value]) => `${name}=${value}`), ...variables]
      : [...variables, 'valgrind', ...getValgrindFlags(library, finding)]),
  ]
  const builds = [...compilations, link].map((words) => formatShellCommand(words.map(toRelativeArgument)))
  if (cwd !== base)
    return [
      ...builds,
      `(${formatShellCommand(['cd', toRelativeArgument(cwd)])} && ${formatShellCommand([...checker, program])})`,
    ]
  const programPath = toRelativeArgument(program)
  return [
    ...builds,
    formatShellCommand([
      ...checker.map(toRelativeArgument),
      programPath.includes('/') ? programPath : `./${programPath}`,
    ]),
  ]
}

/** Returns `flags` without those that memvet adds for its own use. */
function getDisplayedFlags(library: TracedLibrary, flags: string[]): string[] {
  const { headers } = library.built.inputs
  const directories = headers.filter((header) => !isSystemHeader(header)).map((header) => dirname(header))
  return flags.flatMap((flag, index) => {
    const next = flags[index + 1] ?? ''
    if (DEBUG_FLAGS.includes(flag) || flags[index - 1] === '-idirafter') return []
    if (flag !== '-idirafter') return flag
    if (next === BUNDLED_INCLUDE_DIRECTORY) return usesBundledHeaders(library) ? `-I${next}` : []
    if (!directories.includes(next)) return [flag, next]
    return shadowsSystemHeader(next) ? ['-iquote', next, flag, next] : `-I${next}`
  })
}

function shadowsSystemHeader(directory: string): boolean {
  return readdirSync(directory).some((name) => name.endsWith('.h') && existsSync(join('/usr/include', name)))
}
