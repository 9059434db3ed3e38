import { existsSync, realpathSync } from 'node:fs'
import { delimiter, resolve } from 'node:path'
import { readFileRange } from '../../binary/elf.ts'
import { isElf } from '../../binary/elf-program.ts'
import { shortenPath } from '../../findings/format-findings.ts'
import { findProgram } from '../../system/find-program.ts'
import { applyEnvironmentChanges } from './environment.ts'
import { isFailureExpected } from './outcome.ts'
import type { RegisteredTest } from './registered-test.ts'
import { findValgrindCommand, parseValgrindFlags, selectsMemcheck, type ValgrindSettings } from './valgrind-settings.ts'

/** A test's resolved command, environment and Valgrind settings. */
export interface TestLaunch extends ValgrindSettings {
  command: string[]
  env: NodeJS.ProcessEnv
  /** The project's programs in the command. `directPrograms` has only argv[0], if that is one of them. */
  programs: string[]
  directPrograms: string[]
}

/** The arguments of `env`, `cmake -E env`, `timeout` and `libtool`, which run the rest of their command line. */
const COMMAND_PREFIX_ARGUMENT = /^(([^=]*\/)?(env|cmake|timeout|libtool)|-E|--|--mode=execute|\w+=.*|[\d.]+[smh]?)$/s
const SCRIPT_HEADER_BYTES = 80

function isUnderProjectRoot(path: string, { roots }: RegisteredTest): boolean {
  return roots.some((root) => path === root || path.startsWith(`${root}/`))
}

function findProjectPrograms(commandArguments: string[], test: RegisteredTest): string[] {
  const paths = commandArguments
    .flatMap((argument) => findProgram(resolve(test.cwd, argument)) ?? [])
    .map((path) => realpathSync(path))
  return paths.filter((path) => isUnderProjectRoot(path, test) && isElf(path))
}

/** A test that is only "valgrind <flags> <program>" is that program, unless it needs what Valgrind prints or returns. */
function removeValgrind({ command, expectation }: RegisteredTest): { command: string[]; flags: string[] } {
  const valgrindCommand = findValgrindCommand(command)
  if (!valgrindCommand || !selectsMemcheck(valgrindCommand.flags) || isFailureExpected(expectation))
    return { command, flags: [] }
  const commandPrefix = command.slice(0, valgrindCommand.index)
  const target = command.slice(valgrindCommand.index + 1 + valgrindCommand.flags.length)
  const isRemovable = target.length > 0 && commandPrefix.every((argument) => COMMAND_PREFIX_ARGUMENT.test(argument))
  return isRemovable ? { command: [...commandPrefix, ...target], flags: valgrindCommand.flags } : { command, flags: [] }
}

/** Valgrind reads VALGRIND_OPTS first. Only the project's value counts, and not one that memvet inherits. */
function getValgrindSettings(test: RegisteredTest, commandFlags: string[]): ValgrindSettings {
  const variableFlags = applyEnvironmentChanges({}, test.environment).VALGRIND_OPTS?.split(/\s+/) ?? []
  const flags = [variableFlags, test.valgrindFlags ?? [], commandFlags].filter(selectsMemcheck).flat()
  return parseValgrindFlags(flags, test.cwd)
}

/** CTest starts a test with `execvp`, which gives a script with no "#!" line to the shell. */
function getShellPrefix({ ctest }: RegisteredTest, program: string): string[] {
  if (!ctest) return []
  try {
    const header = readFileRange(program, 0, SCRIPT_HEADER_BYTES)
    return header.includes(0) || header.toString('latin1').startsWith('#!') ? [] : ['/bin/sh']
  } catch {
    // The shell could not read it either.
    return []
  }
}

function resolveProgramPath(name: string, cwd: string, env: NodeJS.ProcessEnv): string | undefined {
  const directories = name.includes('/') ? [cwd] : [...(env.PATH ?? '').split(delimiter), cwd]
  return directories.map((directory) => resolve(cwd, directory, name)).find((path) => findProgram(path))
}

/** Returns the reason, if the test cannot start. */
export function prepareLaunch(test: RegisteredTest): TestLaunch | string {
  const { cwd, requiredFiles = [], buildCommand = [] } = test
  const { command, flags } = removeValgrind(test)
  const env = applyEnvironmentChanges({ ...process.env, PWD: cwd }, test.environment)
  const [name, ...args] = command
  if (!existsSync(cwd)) return `its working directory ${shortenPath(cwd)} does not exist. Build the project first.`
  const program = name && resolveProgramPath(name, cwd, env)
  if (!program) {
    const buildHint = buildCommand.map((argument) => shortenPath(argument) || '.').join(' ')
    return `its program ${name ? `${shortenPath(name)} ` : ''}was not found. Build it first: ${buildHint}`
  }
  const missingFile = requiredFiles.find((file) => !existsSync(resolve(cwd, file)))
  if (missingFile) return `it needs the file ${shortenPath(missingFile)}, which does not exist.`
  const directPrograms = findProjectPrograms([program], test)
  return {
    ...getValgrindSettings(test, flags),
    command: [...getShellPrefix(test, program), program, ...args],
    env,
    directPrograms,
    programs: [...directPrograms, ...findProjectPrograms(args, test)],
  }
}
