import { closeSync, openSync, readFileSync, readSync } from 'node:fs'
import { basename, delimiter, dirname } from 'node:path'
import type { BuildDependencies } from './cache.ts'
import { expandFlags, findExistingFiles } from './expand-flags.ts'
import { isFile, resolvePhysicalPath } from './file-stamps.ts'
import type { BuildInputs } from './inputs.ts'
import { createLookups } from './path-lookups.ts'
import { runCommand } from './toolchain.ts'

/** Collects the dependencies of a link, including the libraries that it searched for and did not find. */

/** The linker's built-in search directories, which the compiler does not list. */
const LINKER_DIRECTORIES = ['/usr/local/lib', '/usr/local/lib64']
const THIN_ARCHIVE_MAGIC = '!<thin>\n'
const DIRECTORY_FLAG = /^(?:-L|-B|--library-path=?)(.*)$/
const LIBRARY_FLAG = /^(?:-l|--library(?:=|$))(.*)$/

/** Returns the search directories that the compiler passes to the linker, including nonexistent ones. */
export async function queryLibraryDirectories({ compiler, base, ldflags }: BuildInputs): Promise<string[]> {
  const { stdout } = await runCommand(compiler, [...ldflags, '-print-search-dirs'], base)
  const [, list = ''] = /^libraries: =?(.*)$/m.exec(stdout) ?? []
  // clang omits the directories of LIBRARY_PATH.
  const fromVariable = process.env.LIBRARY_PATH?.split(delimiter) ?? []
  return [...list.split(delimiter), ...fromVariable, ...LINKER_DIRECTORIES]
}

/** `linkedPaths` holds the files in the linker's `--trace` output. */
export function collectLinkDependencies(
  inputs: BuildInputs,
  linkedPaths: string[],
  defaultDirectories: string[],
): BuildDependencies {
  const { base, compiler, libraries, ldflags } = inputs
  const { args, paths } = expandFlags([...compiler.leadingArgs, ...libraries, ...ldflags], base)
  const directories = [base, ...getFlagValues(args, DIRECTORY_FLAG), ...defaultDirectories].map((directory) =>
    resolvePhysicalPath(base, directory),
  )
  const names = [...paths, ...getFlagValues(args, LIBRARY_FLAG).flatMap(getLibraryFileNames)]
  const files = new Set([...linkedPaths.filter(isFile), ...findExistingFiles(directories, paths)])
  // The set grows during iteration, since a linker script may include another.
  for (const file of files) {
    const magic = readMagic(file)
    if (magic === THIN_ARCHIVE_MAGIC) for (const member of readThinArchiveMembers(file)) files.add(member)
    if (magic.startsWith('\x7fELF') || magic.startsWith('!<')) continue
    const script = parseLinkerScript(file)
    directories.push(...script.directories.map((directory) => resolvePhysicalPath(base, directory)))
    names.push(...script.included)
    for (const included of findExistingFiles(directories, script.included)) files.add(included)
  }
  const foundNames = [...files].flatMap((file) => getStaticAndSharedNames(basename(file)))
  const roots = [...directories, ...[...files].map((file) => dirname(file))]
  return { inputs: [...files], lookups: createLookups(roots, [...names, ...foundNames]) }
}

/** A flag's value is joined to it, or is the next argument. */
function getFlagValues(args: string[], flag: RegExp): string[] {
  return args.flatMap((argument, index) => {
    const match = flag.exec(argument)
    return match ? match[1] || (args[index + 1] ?? []) : []
  })
}

function getLibraryFileNames(name: string): string[] {
  return name.startsWith(':') ? [name.slice(1)] : getStaticAndSharedNames(`lib${name}.so`)
}

function getStaticAndSharedNames(name: string): string[] {
  const stem = name.replace(/\.(so|a)$/, '')
  return stem === name ? [name] : [`${stem}.so`, `${stem}.a`]
}

function readMagic(path: string): string {
  const magic = Buffer.alloc(8)
  const descriptor = openSync(path, 'r')
  try {
    readSync(descriptor, magic)
  } finally {
    closeSync(descriptor)
  }
  return magic.toString('latin1')
}

function parseLinkerScript(path: string): { included: string[]; directories: string[] } {
  const text = readFileSync(path, 'utf8')
  const extractArguments = (pattern: RegExp): string[] =>
    [...text.matchAll(pattern)].map(([, quoted, bare]) => quoted ?? (bare as string))
  return {
    included: extractArguments(/\bINCLUDE\s+(?:"([^"]+)"|([^\s;]+))/g),
    directories: extractArguments(/\bSEARCH_DIR\s*\(\s*(?:"([^"]+)"|([^\s)]+))/g),
  }
}

/** Returns the files that hold the code of `library`: the file itself, or a thin archive's members. */
export function getCodeFiles(library: string): string[] {
  return readMagic(library) === THIN_ARCHIVE_MAGIC ? readThinArchiveMembers(library) : [library]
}

/** A thin archive holds only its members' paths, in a table where each ends with a slash. */
function readThinArchiveMembers(archive: string): string[] {
  const paths = readFileSync(archive, 'utf8').match(/^.+(?=\/$)/gm) ?? []
  return findExistingFiles([dirname(archive)], paths)
}
