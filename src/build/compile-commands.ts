import { readFileSync } from 'node:fs'
import { dirname, resolve } from 'node:path'
import { getErrorMessage, MemvetError } from '../errors.ts'
import { createOptionError, isObject } from '../options.ts'
import { splitShellWords } from '../split-flags.ts'
import { type CompilerFlag, filterHeaderFlags, parseCompilerFlags } from './compiler-flags.ts'
import { tryRealPath, tryStat } from './file-stamps.ts'

interface CompileCommand {
  directory: string
  /** An argument array from `arguments`, or a shell command line from `command`. */
  words: string[] | string
}

const GENERATION_HINT = 'Write it with "bear -- make", or with -DCMAKE_EXPORT_COMPILE_COMMANDS=ON.'

/** A `compile_commands.json`: how another build compiles each of its sources. */
export class CompileCommands {
  readonly path: string
  /** By the source's real path. */
  readonly #commands = new Map<string, CompileCommand>()

  /** `path` is the file, or its directory. */
  constructor(path: string) {
    this.path = tryStat(path)?.isDirectory() ? resolve(path, 'compile_commands.json') : path
    for (const [index, entry] of this.#readEntries().entries()) {
      const {
        directory = '.',
        file,
        arguments: argumentList,
        command,
      } = isObject(entry) ? entry : ({} as Record<string, never>)
      const words = argumentList ?? command
      if (typeof directory !== 'string' || typeof file !== 'string' || !isCommandLine(words))
        throw this.#createMalformedError(
          `entry ${index + 1} needs a "directory", a "file", and "arguments" or a "command"`,
        )
      const workingDirectory = resolve(dirname(this.path), directory)
      const source = tryRealPath(resolve(workingDirectory, file))
      // If a source is compiled twice, the first command is for the library and the later one for its tests.
      if (source && !this.#commands.has(source)) this.#commands.set(source, { directory: workingDirectory, words })
    }
  }

  /** The listed sources that exist. */
  get sources(): string[] {
    return [...this.#commands.keys()]
  }

  has(source: string): boolean {
    return this.#commands.has(tryRealPath(source) ?? source)
  }

  getFlags(source: string): CompilerFlag[] {
    const command = this.#commands.get(tryRealPath(source) ?? source)
    if (!command) {
      throw new MemvetError(
        'SOURCE_NOT_FOUND',
        `${this.path} has no command for ${source}, so its flags are unknown. Write that file again from a clean build, or #include the source in "code".`,
      )
    }
    const { words, directory } = command
    return parseCompilerFlags(typeof words === 'string' ? splitShellWords(words) : words, directory)
  }

  /** Returns the flags of `source` that affect how headers are parsed. */
  getHeaderFlags(source: string | undefined): string[] {
    return source ? filterHeaderFlags(this.getFlags(source)).flat() : []
  }

  #readEntries(): unknown[] {
    if (!tryStat(this.path))
      throw createOptionError(`"compileCommands" names ${this.path}, which does not exist. ${GENERATION_HINT}`)
    const text = readFileSync(this.path, 'utf8')
    let entries: unknown
    try {
      entries = JSON.parse(text.replace(/^\uFEFF/, ''))
    } catch (error) {
      throw this.#createMalformedError(getErrorMessage(error))
    }
    if (!Array.isArray(entries)) throw this.#createMalformedError('it is not a list')
    if (entries.length === 0)
      throw this.#createMalformedError('it is empty, as it is after a build that had nothing to do')
    return entries
  }

  #createMalformedError(reason: string): MemvetError {
    return createOptionError(`${this.path} cannot be used as "compileCommands": ${reason}. ${GENERATION_HINT}`)
  }
}

function isCommandLine(value: unknown): value is CompileCommand['words'] {
  return typeof value === 'string' || (Array.isArray(value) && value.every((argument) => typeof argument === 'string'))
}
