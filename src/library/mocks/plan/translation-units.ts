import { readFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { isInBuildTree } from '../../../build/cache.ts'
import { CompileCommands } from '../../../build/compile-commands.ts'
import { filterFlagsForLanguage, isCpp } from '../../../build/compile-sources.ts'
import { isFile, tryRealPath } from '../../../build/file-stamps.ts'
import type { BuiltLibrary } from '../../../build/library.ts'
import { type CommandResult, findCompiler, runCommandSync } from '../../../build/toolchain.ts'
import { COMMENT_OR_LITERAL } from '../../../text.ts'
import type { LibraryObject } from './library-object.ts'

/** One translation unit of the library. */
export interface TranslationUnit {
  path: string
  /** The unit's name in error messages. */
  label: string
  /** The source text, without comments and literals. */
  text: string
  /** Recompiles the unit with `flags` added, or compiles `source` with the same flags. */
  compile(flags: string[], source?: string): CommandResult
}

const SYSTEM_FILE = /^\/usr\/(include|lib)/
const CODE_FILE = /\.(c|cc|cpp|cxx|h|hh|hpp|inc|def)$/

export function stripCommentsAndLiterals(text: string): string {
  return text.replace(COMMENT_OR_LITERAL, ' ')
}

export function hasIdentifier(text: string, name: string): boolean {
  return text.includes(name) && new RegExp(`(?<![\\w.>])${RegExp.escape(name)}\\b`).test(text)
}

/** The source text of a library, and the commands that recompile it. */
export class LibrarySources {
  /** The header, `code`, and any C file that is given as a header. */
  readonly shim: TranslationUnit
  readonly #built: BuiltLibrary
  readonly #objects: LibraryObject[]
  readonly #texts = new Map<string, string>()
  #units: TranslationUnit[] | undefined

  constructor(built: BuiltLibrary, objects: LibraryObject[]) {
    this.#built = built
    this.#objects = objects.filter(({ isBuilt }) => isBuilt)
    this.shim = this.#createShimUnit()
  }

  getText(file: string): string {
    const text = this.#texts.get(file) ?? (isFile(file) ? stripCommentsAndLiterals(readFileSync(file, 'utf8')) : '')
    this.#texts.set(file, text)
    return text
  }

  /** Whether any of the library's own files uses the identifier `name`. */
  usesIdentifier(name: string): boolean {
    return this.#listOwnTexts().some((text) => hasIdentifier(text, name))
  }

  /** Whether any of the library's own files contains `substring`, even within an identifier. */
  hasSubstring(substring: string): boolean {
    return this.#listOwnTexts().some((text) => text.includes(substring))
  }

  /** Whether any file that the build read has a macro of this name, in effect or not. */
  mayDefineMacro(name: string): boolean {
    const definition = new RegExp(`#\\s*define\\s+${name}\\b`)
    const files = this.#built.files.filter((file) => CODE_FILE.test(file))
    return [stripCommentsAndLiterals(this.#built.inputs.code), ...files.map((file) => this.getText(file))].some(
      (text) => definition.test(text),
    )
  }

  /** The units that use `name`, directly or through one of the library's macros. */
  findUnitsUsing(name: string): TranslationUnit[] {
    const definitions = this.#listOwnTexts().flatMap((text) => [...text.matchAll(/#\s*define\s+(\w+)((?:\\\n|.)*)/g)])
    const macros = definitions
      .filter(([, , body]) => hasIdentifier(body as string, name))
      .map(([, macro]) => macro as string)
    this.#units ??= [this.shim, ...this.#listSourceUnits(), ...this.#listProjectUnits()]
    return this.#units.filter(({ text }) => [name, ...macros].some((word) => hasIdentifier(text, word)))
  }

  #listOwnTexts(): string[] {
    const files = this.#built.files.filter((file) => CODE_FILE.test(file) && !SYSTEM_FILE.test(file))
    return [stripCommentsAndLiterals(this.#built.inputs.code), ...files.map((file) => this.getText(file))]
  }

  #createShimUnit(): TranslationUnit {
    const { compiler, base, code, headers } = this.#built.inputs
    const includedSources = headers.filter((header) => header.endsWith('.c'))
    return {
      path: '/dev/null',
      label: includedSources[0] ?? '"code"',
      text: [stripCommentsAndLiterals(code), ...includedSources.map((file) => this.getText(file))].join('\n'),
      compile: (flags, source = '/dev/null') =>
        runCommandSync(compiler, [...this.#built.flags, ...flags, '-x', 'c', source], base),
    }
  }

  #listSourceUnits(): TranslationUnit[] {
    const { sources, sourceFlags, cflags } = this.#built.inputs
    return sources.map((source) => this.#createUnit(source, sourceFlags.get(source) ?? cflags))
  }

  #listProjectUnits(): TranslationUnit[] {
    const { libraries, cflags, buildFiles } = this.#built.inputs
    const artifact = libraries.find(isInBuildTree)
    if (!artifact) return []
    const commands = findCompileCommands(artifact)
    const buildFilePaths = new Set(buildFiles.map(tryRealPath))
    return this.#objects.flatMap(({ debugInfo }) =>
      debugInfo.units.flatMap((unit) => {
        const source = debugInfo.getSourcePath(unit)
        if (!buildFilePaths.has(tryRealPath(source)) && !isInBuildTree(source)) return []
        // The build compiled a copy, whose path ends with the original's.
        const copy = commands?.sources.find((path) => path.endsWith(source))
        const unitFlags = copy ? commands?.getFlags(copy).flat() : ['-DHAVE_CONFIG_H', `-I${unit.compDir}`]
        return [this.#createUnit(copy ?? source, [...(unitFlags ?? []), ...cflags], source)]
      }),
    )
  }

  #createUnit(path: string, cflags: string[], label = path): TranslationUnit {
    const cpp = isCpp(path)
    return {
      path,
      label,
      text: this.getText(path),
      compile: (flags, source = path) =>
        runCommandSync(
          findCompiler(cpp ? 'c++' : 'c'),
          [...filterFlagsForLanguage(cpp, cflags), '-w', ...flags, source],
          this.#built.inputs.base,
        ),
    }
  }
}

/** CMake and Meson write compile_commands.json at the root of the build directory. Autotools writes none. */
function findCompileCommands(artifact: string): CompileCommands | undefined {
  for (let directory = dirname(artifact); isInBuildTree(directory); directory = dirname(directory))
    if (isFile(join(directory, 'compile_commands.json'))) return new CompileCommands(directory)
  return undefined
}
