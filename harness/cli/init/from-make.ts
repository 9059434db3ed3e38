import { existsSync, mkdtempSync, realpathSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join, resolve } from 'node:path'
import { execa } from 'execa'
import type { LoadOptions } from '../../../src/entries/basics.ts'
import { isFile } from '../../../src/entries/builds.ts'
import {
  buildSandbox,
  type CompilerFlag,
  filterHeaderFlags,
  parseCompilerFlags,
  splitShellWords,
  syncSourceCopy,
  UPPER_LAYER_NAME,
} from '../../../src/entries/projects.ts'
import type { BuildStrategy, FailureReporter } from './build-strategy.ts'
import { definesMain, getStem, isConsumerCode, toRelativePath } from './classify-files.ts'

/** Learns a plain Makefile's sources and flags from the commands that it would run. */

interface MakeCommand {
  directory: string
  argv: string[]
}

const COMPILER_NAME = /(^|[-/])(g?cc|c99|clang|(clang|[gc])\+\+)(-[\d.]+)?$/
const ARCHIVER_NAME = /(^|[-/])ar$/
const DRY_RUN_TIMEOUT_MS = 60_000

/** In the sandbox, since even a dry run executes parts of a Makefile. */
async function runMakeDryRun(reportFailure: FailureReporter): Promise<string> {
  const treeDirectory = realpathSync(mkdtempSync(join(tmpdir(), 'memvet-make-')))
  const root = join(treeDirectory, UPPER_LAYER_NAME)
  try {
    syncSourceCopy(process.cwd(), treeDirectory)
    const [sandbox, ...sandboxArgs] = await buildSandbox('build', treeDirectory)
    const args = [...sandboxArgs, 'make', '--dry-run', '--always-make', '--keep-going', '--print-directory']
    const options = {
      cwd: root + process.cwd(),
      env: { LC_ALL: 'C' },
      stdin: 'ignore',
      timeout: DRY_RUN_TIMEOUT_MS,
    } as const
    const { failed, stdout, stderr, shortMessage } = await execa(sandbox, args, { ...options, reject: false })
    if (failed) reportFailure('The dry run of make', (stderr || shortMessage)?.replaceAll(root, ''))
    return stdout.replaceAll(root, '')
  } finally {
    rmSync(treeDirectory, { recursive: true, force: true })
  }
}

function parseMakeCommands(output: string): MakeCommand[] {
  const directories = [process.cwd()]
  const commands: MakeCommand[] = []
  for (const line of output.replaceAll('\\\n', ' ').split('\n')) {
    const [, transition, path = ''] = /^\S*make\S*: (Entering|Leaving) directory [`'](.*)'$/.exec(line) ?? []
    if (transition === 'Entering') directories.push(path)
    if (transition === 'Leaving') directories.pop()
    let directory = directories.at(-1) as string
    for (const argv of line.split(/&&|;/).map(splitShellWords)) {
      if (argv[0] === 'cd') directory = resolve(directory, argv[1] ?? '')
      else commands.push({ directory, argv })
    }
  }
  return commands
}

function createToolMatcher(tool: RegExp): (command: MakeCommand) => boolean {
  // A launcher such as ccache may come first.
  return ({ argv }) => argv.slice(0, 2).some((argument) => tool.test(argument))
}

function getSourceFiles({ directory, argv }: MakeCommand): string[] {
  const sourceArguments = argv.filter((argument) => /^[^-].*\.(c|cc|cpp|cxx|S)$/.test(argument))
  return sourceArguments.map((argument) => toRelativePath(resolve(directory, argument))).filter(isFile)
}

function getLinkedLibraryNames(commands: MakeCommand[]): string[] {
  const names = commands.flatMap(({ argv }) => argv.flatMap((argument) => /^-l(.+)/.exec(argument)?.[1] ?? []))
  return [...new Set(names)].filter((name) => !['c', 'm', 'dl', 'rt', 'pthread'].includes(name))
}

function toOptions(flags: CompilerFlag[]): LoadOptions {
  const getFlagValues = (prefix: string): string[] =>
    flags.flatMap(([name = '']) => (name.startsWith(prefix) ? name.slice(prefix.length) : []))
  const definitions = getFlagValues('-D').map((text) => text.split(/=(.*)/s))
  return {
    includeDirs: getFlagValues('-I').map(toRelativePath),
    defines: Object.fromEntries(definitions.map(([name, value]) => [name, value ?? true])),
    cflags: flags
      .filter(([name = '']) => !/^-[ID]/.test(name))
      .flat()
      .map((argument) => argument.replace(`${process.cwd()}/`, '')),
  }
}

export async function* generateMakeStrategies(reportFailure: FailureReporter): AsyncGenerator<BuildStrategy> {
  if (!['GNUmakefile', 'makefile', 'Makefile'].some(existsSync)) return
  const commands = parseMakeCommands(await runMakeDryRun(reportFailure))
  const compileCommands = commands.filter(createToolMatcher(COMPILER_NAME))
  const libraryLinks = [
    ...commands.filter(createToolMatcher(ARCHIVER_NAME)),
    ...compileCommands.filter(({ argv }) => argv.includes('-shared')),
  ]
  const linkArguments = libraryLinks.flatMap(({ argv }) => argv)
  const compiledSources = [...new Set(compileCommands.flatMap(getSourceFiles))].filter(
    (source) => !isConsumerCode(source) && !definesMain(source),
  )
  const members = compiledSources.filter((source) =>
    linkArguments.some((argument) => getStem(argument) === getStem(source)),
  )
  const sources = members.length > 0 ? members : compiledSources
  const names = linkArguments
    .filter((argument) => /\.(a|so[.\d]*)$/.test(argument))
    .map((argument) => getStem(argument.replace(/[.\d]+$/, '')))
  // A source that is compiled again is compiled for a test or a variant.
  const firstCompileCommands = sources.map(
    (source) => compileCommands.find((command) => getSourceFiles(command).includes(source)) as MakeCommand,
  )
  if (firstCompileCommands.length === 0) return
  const options = {
    sources,
    ...toOptions(
      filterHeaderFlags(firstCompileCommands.flatMap(({ argv, directory }) => parseCompilerFlags(argv, directory))),
    ),
  }
  const ownLibraryNames = names.map((name) => name.replace(/^lib/, ''))
  // An archive names no dependencies, but the programs that link it do.
  const dependencyLists = [libraryLinks, compileCommands].map((links) =>
    getLinkedLibraryNames(links).filter((name) => !ownLibraryNames.includes(name)),
  )
  yield {
    origin: 'from the sources and flags that its Makefile uses',
    names,
    getOptionCandidates: () => dependencyLists.map((library) => ({ ...options, library })),
  }
}
