import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { basename, dirname, join } from 'node:path'
import type { BuildDependencies } from './cache.ts'
import { expandFlags, findExistingFiles } from './expand-flags.ts'
import { isFile, resolvePhysicalPath, tryStat } from './file-stamps.ts'
import { createLookups, findLookupMatches, PRECOMPILED_HEADER } from './path-lookups.ts'
import { type Compiler, runCommand } from './toolchain.ts'

/** Collects the dependencies of a compilation, including the headers that it searched for and did not find. */

const INCLUDE_DIRECTIVE =
  /(?:#\s*(?:include|include_next|import|embed)|__has_(?:include|include_next|embed)\s*\()\s*["<]([^">\n]+)[">]/g
const ASSEMBLER_INCLUDE = /\.(?:incbin|include)\s+\\?"([^"\\\n]+)/g
/** `__has_include(NAME)`, or a macro that passes its own argument on to it. */
const COMPUTED_HAS_INCLUDE = /__has_(?:include|include_next|embed)\s*\(\s*\w/
/** A quoted name in a macro's body or arguments. */
const QUOTED_NAME = /["<]([\w./+-]+)[">]/g
const CONDITION_OR_MACRO = /^[ \t]*#[ \t]*(?:if|elif|define)\b(?:.*\\\n)*.*/gm

/** Returns the flags that make the compiler write a dependency file in `directory`. */
export function getDepfileFlags(directory: string): string[] {
  return ['-MD', '-MT', 'object', '-MF', join(directory, 'rules.d')]
}

/** The header search of one compiler with one set of flags. */
export class IncludeSearch {
  readonly #compiler: Compiler
  readonly #language: 'c' | 'c++'
  readonly #flags: string[]
  readonly #base: string
  #directories: Promise<string[]> | undefined

  constructor(compiler: Compiler, language: 'c' | 'c++', flags: string[], base: string) {
    this.#compiler = compiler
    this.#language = language
    this.#flags = flags
    this.#base = base
  }

  /** Must be called after compiling `source` with `getDepfileFlags(directory)`. */
  async collectDependencies(source: string, directory: string): Promise<BuildDependencies> {
    const base = this.#base
    this.#directories ??= this.#querySearchDirectories()
    const searchDirectories = await this.#directories
    const readPaths = [source, ...readDepfile(directory).map((path) => resolvePhysicalPath(base, path))].filter(isFile)
    const texts = readPaths.map((path) => readFileSync(path, 'latin1'))
    const { args, paths } = expandFlags([...this.#compiler.leadingArgs, ...this.#flags], base)
    const embedded = texts.flatMap((text) => extractCaptures(text, ASSEMBLER_INCLUDE))
    const names = [
      ...readPaths.flatMap((path) => getIncludeNames(path, searchDirectories)),
      ...texts.flatMap((text) => extractCaptures(text, INCLUDE_DIRECTIVE)),
      ...(texts.some((text) => COMPUTED_HAS_INCLUDE.test(text)) ? findNamesInMacros(texts, args) : []),
      ...embedded,
      ...paths,
    ]
    // `-include` searches the working directory first, and `#include "…"` the directory of the including file.
    const roots = [base, ...searchDirectories, ...readPaths.map((path) => dirname(path))]
    const lookups = createLookups(roots, names)
    const matchedPaths = lookups.directories
      .flatMap((path) => findLookupMatches(path, lookups.names))
      .map(({ path }) => path)
    const precompiled = matchedPaths.filter((path) => PRECOMPILED_HEADER.test(path))
    const precompiledDirectories = precompiled.filter((path) => tryStat(path)?.isDirectory())
    const precompiledVariants = precompiledDirectories.flatMap((path) =>
      readdirSync(path).map((name) => join(path, name)),
    )
    return {
      inputs: [
        ...readPaths,
        ...findExistingFiles([base], paths),
        ...findExistingFiles([base, ...searchDirectories], embedded),
        ...precompiled,
        ...precompiledVariants,
      ],
      lookups,
    }
  }

  /** The compiler's list covers flags, environment variables and built-in directories, including nonexistent ones. */
  async #querySearchDirectories(): Promise<string[]> {
    const args = [...this.#flags, '-w', '-v', '-E', '-x', this.#language, '/dev/null']
    const { stderr } = await runCommand(this.#compiler, args, this.#base)
    const [, list = ''] = /search starts here:\n([\s\S]*)^End of search list/m.exec(stderr) ?? []
    const listed = [...list.matchAll(/^ (.+)$/gm), ...stderr.matchAll(/^ignoring \w+ directory "(.+)"$/gm)]
    return listed.map(([, path]) => resolvePhysicalPath(this.#base, path as string))
  }
}

/** Sources are read as latin1, so each captured name is decoded again as UTF-8. */
function extractCaptures(text: string, pattern: RegExp): string[] {
  return [...text.matchAll(pattern)].map(([, name]) => Buffer.from(name as string, 'latin1').toString())
}

function findNamesInMacros(texts: string[], args: string[]): string[] {
  const directives = texts.flatMap((text) => text.match(CONDITION_OR_MACRO) ?? [])
  return [...directives, ...args].flatMap((text) => extractCaptures(text, QUOTED_NAME))
}

/** Returns each include name that could have resolved to `path`, since a macro may have produced the name. */
function getIncludeNames(path: string, searchDirectories: string[]): string[] {
  const containingDirectories = searchDirectories.filter((directory) => path.startsWith(`${directory}/`))
  return [basename(path), ...containingDirectories.map((directory) => path.slice(directory.length + 1))]
}

function readDepfile(directory: string): string[] {
  const file = join(directory, 'rules.d')
  // Plain assembly is not preprocessed, and gets no dependency file.
  if (!existsSync(file)) return []
  const rule = readFileSync(file, 'utf8').replaceAll('\\\n', ' ')
  const words = rule.match(/(?:\\[ #]|\S)+/g) ?? []
  return words.slice(1).map((word) => word.replace(/\\([ #])/g, '$1').replaceAll('$$', '$'))
}
