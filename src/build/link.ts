import { copyFileSync, existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { hasSoname, hasStackSwitch, isSharedObject } from '../binary/elf.ts'
import { MemvetError } from '../errors.ts'
import { hasBoundSource } from './bound-sources.ts'
import { buildInitHook, INIT_HOOK_NAME } from './build-host.ts'
import { truncateOutput } from './compile-error.ts'
import { isCpp } from './compile-sources.ts'
import { type BuildInputs, getFlagPaths } from './inputs.ts'
import { findCompiler, runCommand } from './toolchain.ts'

interface LinkJob {
  inputs: BuildInputs
  objects: string[]
  /** The link names of the symbols that the header declares. */
  declaredSymbols: Set<string>
  output: string
  directory: string
}

/** The checker's versions of these functions override a library's own, as they do under plain Valgrind. */
export const ALLOCATION_FUNCTIONS: string[] = [
  'malloc',
  'calloc',
  'realloc',
  'free',
  'free_sized',
  'free_aligned_sized',
  'memalign',
  'aligned_alloc',
  'posix_memalign',
  'valloc',
  'malloc_usable_size',
]
export const RUNTIME_LIBRARY: RegExp = /\/(ld-[^/]*|lib(c|m|mvec|gcc_s|stdc\+\+|\w*san|clang_rt\.[^/]*))\.so[^/]*$/
const NEW_AND_DELETE = ['_Znw*', '_Zna*', '_Zdl*', '_Zda*']

const toLinkerFlags = (...linkerArgs: string[]): string[] => linkerArgs.flatMap((argument) => ['-Xlinker', argument])

/** Links the shim, the sources and the libraries into one shared object. Returns the files it read. */
export async function linkLibrary({ inputs, objects, declaredSymbols, output, directory }: LinkJob): Promise<string[]> {
  const { base, cflags, ldflags } = inputs
  const driver = inputs.sources.some(isCpp) ? findCompiler('c++') : inputs.compiler
  const stubLibraries = await Promise.all(
    inputs.libraries
      .filter((library) => !library.startsWith('-') && hasSoname(library))
      .map((library, index) => buildStubLibrary(library, inputs, join(directory, `stand-in-${index}.so`))),
  )
  const initHook = join(directory, INIT_HOOK_NAME)
  copyFileSync(await buildInitHook(), initHook)
  const args = [
    ...cflags.filter((flag) => /^(-f|-m|-pthread|--coverage)/.test(flag)),
    ...['-shared', '-o', output, ...objects],
    // The shim's references are weak, and would not count as needing a library.
    ...toLinkerFlags('--trace', '--no-as-needed', '--start-group'),
    initHook,
    ...stubLibraries,
    ...inputs.libraries,
    ...toLinkerFlags('--end-group'),
    ...ldflags,
    ...getFlagPaths(ldflags, '-L', base).flatMap((path) => toLinkerFlags('-rpath', path)),
    ...createBindingFlags(inputs, directory),
    // The shim comes first, so its definitions override a prebuilt copy of the same file, and another `main`.
    ...(hasBoundSource(inputs) ? toLinkerFlags('--allow-multiple-definition') : []),
    // The entry point exposes the address table even if a version script hides its symbol.
    ...toLinkerFlags('--entry=memvet_address', '--as-needed'),
    '-lm',
    // As in an executable, libc comes before the libraries' own dependencies.
    ...toLinkerFlags('--no-as-needed'),
    '-lc',
  ]
  const runLinker = async (extraFlags: string[]): Promise<string[]> => {
    const { ok, stdout, stderr } = await runCommand(driver, [...extraFlags, ...args], base)
    if (!ok) throw createLinkError(stderr)
    const tracedPaths = stdout
      .split('\n')
      .map((line) => /^-l\S+ \((.*)\)$|^\((.*\.a)\)|^(.*\.a)\(/.exec(line)?.slice(1).find(Boolean) ?? line)
    return [...new Set(tracedPaths.filter(Boolean).map((path) => resolve(base, path)))].filter((path) =>
      existsSync(path),
    )
  }
  let linkedPaths = await runLinker([])
  // Weak references do not extract archive members, so the declared symbols are requested with `-u`.
  const archivedSymbols = linkedPaths
    .filter((path) => path.endsWith('.a'))
    .flatMap(readArchiveSymbols)
    .filter((name) => declaredSymbols.has(name))
  if (archivedSymbols.length > 0) linkedPaths = await runLinker(archivedSymbols.map((name) => `-Wl,-u,${name}`))
  for (const path of stubLibraries) rmSync(path)
  return [...linkedPaths, ...inputs.libraries.filter((library) => !library.startsWith('-'))]
}

/** `linkedPaths` are the linker's inputs. Stack switches in runtime libraries, as in `longjmp`, are ignored. */
export function hasOwnCoroutines(output: string, linkedPaths: string[]): boolean {
  const libraries = linkedPaths.filter(
    (path) => !RUNTIME_LIBRARY.test(path) && existsSync(path) && isSharedObject(path),
  )
  return [output, ...libraries].some(hasStackSwitch)
}

/** Binds the sources' calls to their own definitions, as in an executable, except for allocation functions. */
function createBindingFlags({ implemented }: BuildInputs, directory: string): string[] {
  const writeScript = (flag: string, text: string): string[] => {
    const path = join(directory, `${flag}.txt`)
    writeFileSync(path, text)
    return toLinkerFlags(`--${flag}`, path)
  }
  const mocked = ALLOCATION_FUNCTIONS.filter((name) => implemented.includes(name))
  const replaceable = [...ALLOCATION_FUNCTIONS.filter((name) => !mocked.includes(name)), ...NEW_AND_DELETE]
  // Valgrind would replace a mock of malloc too, if it were exported.
  const versionScriptFlags =
    mocked.length > 0 ? writeScript('version-script', `{ local: ${mocked.join('; ')}; };\n`) : []
  return [...writeScript('dynamic-list', `{ ${replaceable.join('; ')}; };\n`), ...versionScriptFlags]
}

/**
 * Builds an empty library whose soname is the path of `library`. Linking against the stub makes the loader open
 * exactly that file, whatever its own soname is, and with the correct `$ORIGIN`.
 * The real library is linked after the stub, to provide its symbol versions.
 */
async function buildStubLibrary(library: string, { compiler, base }: BuildInputs, output: string): Promise<string> {
  const args = [
    '-shared',
    '-nostdlib',
    '-x',
    'assembler',
    '/dev/null',
    '-o',
    output,
    ...toLinkerFlags('-soname', library, '-z', 'noexecstack'),
  ]
  const { ok, stderr } = await runCommand(compiler, args, base)
  if (!ok) throw createLinkError(stderr)
  return output
}

/** Reads an archive's symbol index: its first member, which holds a count, offsets, then the names. */
function readArchiveSymbols(path: string): string[] {
  const archive = readFileSync(path)
  if (!/^!<(arch|thin)>\n\/ /.test(archive.toString('latin1', 0, 10))) return []
  const index = archive.subarray(68, 68 + Number(archive.toString('latin1', 56, 66)))
  return index.toString('utf8', 4 + 4 * index.readUInt32BE(0)).split('\0')
}

function createLinkError(stderr: string): MemvetError {
  const missing = /(?:cannot find|unable to find library) -l:?([^\s:]+)/.exec(stderr)?.[1]
  if (missing) {
    return new MemvetError(
      'LIBRARY_NOT_FOUND',
      `The library "${missing}" was not found. Install its development package, give its path in "library", or add -L<directory> to "ldflags". A linker name has no "lib" in front.\n${truncateOutput(stderr)}`,
    )
  }
  let hint = 'Check "library", "sources" and "ldflags".'
  if (/-fPIC/.test(stderr)) hint = 'Build the archive with -fPIC, or list its C files in "sources".'
  if (/file format not recognized|file too short|file truncated/.test(stderr))
    hint = 'A file in "library" is not a library for this machine. Build it again.'
  if (/multiple definition/.test(stderr))
    hint = 'Two of "sources", "code" and "implement" define the same name. Leave one out.'
  return new MemvetError('LINK_FAILED', `The library does not link. ${hint}\n${truncateOutput(stderr)}`)
}
