import { mkdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { basename, delimiter, dirname, join } from 'node:path'
import { MemvetError } from '../../errors.ts'
import type { BuildSystemName } from '../../options.ts'
import { loadExeca } from '../../package.ts'
import { findProgram } from '../../system/find-program.ts'
import { computeDigest, isFile } from '../file-stamps.ts'
import { findCompiler } from '../toolchain.ts'
import { describeProject, type Project } from './detect-build-system.ts'
import { getBuildEnvironment } from './environment.ts'
import { extractConfigureCheck, extractErrorExcerpt } from './error-excerpt.ts'
import { buildSandbox, UPPER_LAYER_NAME } from './sandbox.ts'
import { COMPILER_LAUNCHER, HELPERS_DIRECTORY } from './tools.ts'

export interface BuildStepOptions {
  /** @default the build directory */
  cwd?: string
  env?: Record<string, string>
  /** Whether the compiler gets memvet's flags. */
  isCompileStep?: boolean
  /** The output of earlier failed steps, which may show the cause if this step fails. */
  earlierOutput?: string
}

/** What each tool cannot handle in a directory's name. */
const UNSAFE_CHARACTERS: Record<BuildSystemName, RegExp> = {
  meson: /[\\|\n]/g,
  cmake: /[^\w.+@~=' \u0080-\uffff-]/g,
  autotools: /[^\w.+@~=\u0080-\uffff-]/g,
}

/** One project's directory in the cache, with a copy of its sources and a build directory. */
export class BuildTree {
  readonly project: Project
  readonly directory: string
  /** The prefix that maps an original path to the path of its copy. */
  readonly copyRoot: string
  /** The project's copy, by a path that has no unsafe character. */
  readonly sourceDirectory: string
  readonly buildDirectory: string
  /** A symlink to `HELPERS_DIRECTORY`, whose own path may have unsafe characters. */
  readonly helpersDirectory: string
  readonly #flagsFile: string
  /** The symlinks in the path `sourceDirectory`, each with its original directory. The outermost is first. */
  readonly #aliases: [alias: string, originalDirectory: string][] = []

  constructor(project: Project, directory: string) {
    this.project = project
    this.directory = directory
    this.copyRoot = join(directory, UPPER_LAYER_NAME)
    this.buildDirectory = join(directory, 'build')
    this.helpersDirectory = join(directory, 'helpers')
    this.#flagsFile = join(directory, 'flags')
    this.sourceDirectory = this.#chooseSafePath(project.dir)
  }

  #chooseSafePath(directory: string): string {
    if (directory === '/') return this.copyRoot
    const parent = this.#chooseSafePath(dirname(directory))
    const name = basename(directory)
    const safeName = name.replace(UNSAFE_CHARACTERS[this.project.system], '_')
    if (safeName === name) return join(parent, name)
    const alias = join(parent, `${safeName}-${computeDigest(name).slice(0, 8)}`)
    this.#aliases.push([alias, directory])
    return alias
  }

  /** Replaces the paths of copies in `text`, a path or a tool's output, with the user's original paths. */
  toOriginalPaths(text: string): string {
    return this.#getPrefixMap().reduceRight(
      (result, [prefix, originalPath]) => result.replaceAll(prefix, () => originalPath),
      text,
    )
  }

  /** A later entry takes precedence. */
  #getPrefixMap(): [prefix: string, replacement: string][] {
    const absolute: [string, string][] = [[this.copyRoot, ''], ...this.#aliases]
    // Meson and Ninja use source paths that are relative to the build directory.
    return absolute.flatMap(([prefix, originalPath]): [string, string][] => [
      [prefix, originalPath],
      [`..${prefix.slice(this.directory.length)}`, originalPath],
    ])
  }

  /** Removes the files of earlier builds, and calls `copySources` to repopulate the tree. */
  reset<T>(flags: string[], copySources: () => T): T {
    for (const name of [UPPER_LAYER_NAME, 'build', 'helpers', 'tmp', 'accesses', 'whiteouts'])
      rmSync(join(this.directory, name), { recursive: true, force: true })
    for (const name of ['build', 'tmp']) mkdirSync(join(this.directory, name))
    symlinkSync(HELPERS_DIRECTORY, this.helpersDirectory)
    const prefixMapFlags = this.#getPrefixMap().map(
      ([prefix, originalPath]) => `-ffile-prefix-map=${prefix}=${originalPath}`,
    )
    const lines = [...flags, ...prefixMapFlags].map((flag) => `${flag.replace(/[\s"'\\]/g, '\\$&')}\n`)
    writeFileSync(this.#flagsFile, lines.join(''))
    const result = copySources()
    for (const [alias, originalPath] of this.#aliases) symlinkSync(basename(originalPath), alias)
    return result
  }

  /** For a tool that takes its compilers from `CC` and `CXX`. */
  getCompilerEnvironment(): Record<string, string> {
    const { path, leadingArgs } = findCompiler()
    const cxx = process.env.CXX || (findProgram('c++') && findCompiler('c++').path)
    return {
      CC: [COMPILER_LAUNCHER, path, ...leadingArgs].join(' '),
      ...(cxx && { CXX: `${COMPILER_LAUNCHER} ${cxx}` }),
    }
  }

  async tryRunTool(
    tool: string,
    args: string[],
    step: BuildStepOptions = {},
  ): Promise<{ ok: boolean; stdout: string; all: string }> {
    const cwd = step.cwd ?? this.buildDirectory
    const env = {
      ...getBuildEnvironment(),
      PATH: `${this.helpersDirectory}${delimiter}${process.env.PATH}`,
      // A shell keeps this logical path, with its aliases unresolved.
      PWD: cwd,
      TMPDIR: join(this.directory, 'tmp'),
      // A cache outside the tree would become an input of the build.
      CCACHE_DISABLE: '1',
      PYTHONDONTWRITEBYTECODE: '1',
      // The flags of a parent Make that started the tests must not affect this build.
      MAKEFLAGS: undefined,
      // The generators that a build makes and runs are not under test.
      ASAN_OPTIONS: 'detect_leaks=0',
      MEMVET_FLAGS_FILE: step.isCompileStep ? this.#flagsFile : undefined,
      ...step.env,
    }
    const [sandbox, ...sandboxArgs] = await buildSandbox('build', this.directory)
    const { failed, stdout, all, shortMessage } = await loadExeca().execa(sandbox, [...sandboxArgs, tool, ...args], {
      cwd,
      env,
      extendEnv: false,
      reject: false,
      stdin: 'ignore',
      all: true,
    })
    return { ok: !failed, stdout, all: all || (shortMessage ?? '') }
  }

  /** Returns the tool's stdout. If the tool fails, throws an error with an excerpt of its output. */
  async runTool(tool: string, args: string[], step: BuildStepOptions = {}): Promise<string> {
    const { ok, stdout, all } = await this.tryRunTool(tool, args, step)
    if (ok) return stdout
    const summary = step.isCompileStep
      ? 'does not build. Fix the error below.'
      : `cannot be configured. Fix the error below, or pass the options that it needs in the project's "args".`
    const excerpts = [all, step.earlierOutput ?? ''].map(extractErrorExcerpt)
    const configureLog = join(this.sourceDirectory, 'config.log')
    if (all.includes('config.log') && isFile(configureLog))
      excerpts.push(extractConfigureCheck(readFileSync(configureLog, 'utf8')))
    const details = this.toOriginalPaths(excerpts.filter(Boolean).join('\n'))
    const message = `${describeProject(this.project)} ${summary}\n${details}${this.#describeUnsafePath()}`
    throw new MemvetError('BUILD_FAILED', message)
  }

  /** A tool that fails on a character in a path rarely reports that as the cause. */
  #describeUnsafePath(): string {
    const { system, dir } = this.project
    const hints: [path: string, hint: string][] = [[dirname(this.directory), 'set MEMVET_CACHE to another directory']]
    // Meson resolves symbolic links, so it sees through the aliases.
    if (system === 'meson') hints.push([dir, 'move the project'])
    for (const [path, hint] of hints) {
      const [character] = path.replaceAll('/', '').match(UNSAFE_CHARACTERS[system]) ?? []
      if (character) return `\nThe path ${path} contains ${JSON.stringify(character)}. If that is the cause, ${hint}.`
    }
    return ''
  }
}
