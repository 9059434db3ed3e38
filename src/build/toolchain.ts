import { execFile, spawnSync } from 'node:child_process'
import { realpathSync, statSync } from 'node:fs'
import { getErrorMessage, MemvetError } from '../errors.ts'
import { splitShellWords } from '../split-flags.ts'
import { findProgram } from '../system/find-program.ts'

export interface Compiler {
  path: string
  /** From a `CC` such as `ccache gcc`. */
  leadingArgs: string[]
  /** A cache key that changes whenever the compiler's output might. */
  identity: string
}

export interface CommandResult {
  ok: boolean
  stdout: string
  stderr: string
}

/** The environment variables that can change the output of gcc, clang or the linker. */
const BUILD_VARIABLES = [
  'CPATH',
  'C_INCLUDE_PATH',
  'CPLUS_INCLUDE_PATH',
  'LIBRARY_PATH',
  'COMPILER_PATH',
  'GCC_EXEC_PREFIX',
  'CCC_OVERRIDE_OPTIONS',
  'LD_RUN_PATH',
  'SOURCE_DATE_EPOCH',
]
const DISK_FULL_DIAGNOSTIC =
  /^.*(No space left on device|Disk quota exceeded|unable to make temporary file|Cannot create temporary file).*$/m

export function findCompiler(language: 'c' | 'c++' = 'c'): Compiler {
  const variable = language === 'c' ? 'CC' : 'CXX'
  const configuredCommand = process.env[variable]?.trim()
  const defaultNames = language === 'c' ? ['cc', 'gcc', 'clang'] : ['c++', 'g++', 'clang++']
  // Sanitizer runtimes of gcc and clang do not mix.
  if (language === 'c++' && /clang/.test(process.env.CC ?? '')) defaultNames.reverse()
  const commands = configuredCommand
    ? [[configuredCommand], splitShellWords(configuredCommand)]
    : defaultNames.map((name) => [name])
  for (const [name = '', ...leadingArgs] of commands) {
    const path = findProgram(name)
    if (!path) continue
    const programs = [path, ...leadingArgs.flatMap((argument) => findProgram(argument) ?? [])].map((file) =>
      realpathSync(file),
    )
    const stamps = programs.map((file) => [file, statSync(file).size, statSync(file).mtimeMs])
    const identity = JSON.stringify([stamps, leadingArgs, BUILD_VARIABLES.map((name) => process.env[name])])
    return { path, leadingArgs, identity }
  }
  const label = language.toUpperCase()
  const hint = `Install one (Debian and Ubuntu: sudo apt-get install ${language === 'c' ? 'gcc libc6-dev' : 'g++'})`
  throw new MemvetError(
    'COMPILER_NOT_FOUND',
    configuredCommand
      ? `The ${label} compiler "${configuredCommand}", named by ${variable}, was not found or is not executable. Correct ${variable}. ${hint} if there is none.`
      : `No ${label} compiler was found on PATH. ${hint}, or set ${variable} to its path.`,
  )
}

function getSpawnOptions(cwd: string) {
  // Messages are matched in English. LC_CTYPE is left alone, so that file names print as they are.
  const env = { ...process.env, LANGUAGE: 'en', LC_MESSAGES: 'C' }
  return { cwd, env, maxBuffer: 1 << 29, encoding: 'utf8' } as const
}

/** `failure` describes why the command failed, and replaces an empty `stderr`. */
function toCommandResult(failure: string | undefined, stdout: string, stderr: string): CommandResult {
  const [diagnostic] = (failure !== undefined && DISK_FULL_DIAGNOSTIC.exec(stderr)) || []
  if (diagnostic) {
    throw new MemvetError(
      'CACHE_UNUSABLE',
      `The compiler cannot write its files. Free some space, or set MEMVET_CACHE and TMPDIR to writable directories with free disk space.\n${diagnostic}`,
    )
  }
  const stripFinalNewline = (text: string): string => text.replace(/\n$/, '')
  return {
    ok: failure === undefined,
    stdout: stripFinalNewline(stdout),
    stderr: stripFinalNewline(stderr) || (failure ?? ''),
  }
}

/** Does not use execa, whose import takes as long as most compilations. */
export async function runCommand(
  program: Omit<Compiler, 'identity'>,
  args: string[],
  cwd: string,
): Promise<CommandResult> {
  const rawResult = await new Promise<Parameters<typeof toCommandResult>>((resolve) => {
    const child = execFile(
      program.path,
      [...program.leadingArgs, ...args],
      getSpawnOptions(cwd),
      (error, stdout, stderr) =>
        resolve([error?.signal ? `${program.path} was killed with ${error.signal}` : error?.message, stdout, stderr]),
    )
    child.stdin?.end()
  }).catch((error): Parameters<typeof toCommandResult> => [getErrorMessage(error), '', ''])
  return toCommandResult(...rawResult)
}

export function runCommandSync(program: Compiler, args: string[], cwd: string): CommandResult {
  const result = spawnSync(program.path, [...program.leadingArgs, ...args], getSpawnOptions(cwd))
  const exitDescription = result.signal ? `was killed with ${result.signal}` : `ended with status ${result.status}`
  const failure = result.error?.message ?? (result.status === 0 ? undefined : `${program.path} ${exitDescription}`)
  return toCommandResult(failure, result.stdout ?? '', result.stderr ?? '')
}
