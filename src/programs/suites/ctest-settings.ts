import { existsSync, readFileSync } from 'node:fs'
import { basename, dirname, join, resolve } from 'node:path'
import { parseCMakeArguments } from './cmake-arguments.ts'
import { queryCustomVariables } from './ctest-query.ts'
import type { CustomCommand } from './registered-test.ts'
import { DEFAULT_TIMEOUT_SECONDS } from './test-timer.ts'

/** The settings that CTest applies to all tests of a build: those of `ctest`, and those of `ctest -T memcheck`. */

export interface CTestSettings {
  /** In seconds, for a test with no TIMEOUT. */
  timeout?: number
  valgrindFlags: string[]
  /** The variable that lists each ignored test, by the test's name. */
  ignoredTests: Map<string, string>
  preCommands: CustomCommand[]
  postCommands: CustomCommand[]
}

const IGNORE_VARIABLES = ['CTEST_CUSTOM_MEMCHECK_IGNORE', 'CTEST_CUSTOM_TESTS_IGNORE']
const PRE_VARIABLES = ['CTEST_CUSTOM_PRE_TEST', 'CTEST_CUSTOM_PRE_MEMCHECK']
const POST_VARIABLES = ['CTEST_CUSTOM_POST_TEST', 'CTEST_CUSTOM_POST_MEMCHECK']

/** Searches `directory` and its ancestors, up to `topDirectory`. */
function findNearestFile(names: string[], directory: string, topDirectory: string): string | undefined {
  const path = names.map((name) => join(directory, name)).find((candidate) => existsSync(candidate))
  return path ?? (directory === topDirectory ? undefined : findNearestFile(names, dirname(directory), topDirectory))
}

/** Each entry is "Key: value", and a backslash continues a line. */
function parseConfiguration(text: string): Record<string, string | undefined> {
  const entries = text.replace(/\\[ \t\r]*\n[ \t]*/g, '').matchAll(/^[ \t]*(\w+):(.*)$/gm)
  return Object.fromEntries([...entries].map(([, key, value]) => [key, value?.trim()]))
}

function getValgrindFlags(configuration: Record<string, string | undefined>, directory: string): string[] {
  const { MemoryCheckType: type, MemoryCheckCommand: command = '', MemoryCheckSuppressionFile: file } = configuration
  // The options and the suppression file of a sanitizer or of another checker have another syntax.
  const isValgrind = type ? type === 'Valgrind' : !existsSync(command) || basename(command).includes('valgrind')
  if (!isValgrind) return []
  const options = configuration.MemoryCheckCommandOptions || configuration.ValgrindCommandOptions || ''
  return [...parseCMakeArguments(options), ...(file ? [`--suppressions=${resolve(directory, file)}`] : [])]
}

function readConfiguration(path: string | undefined): Pick<CTestSettings, 'timeout' | 'valgrindFlags'> {
  if (!path) return { valgrindFlags: [] }
  const configuration = parseConfiguration(readFileSync(path, 'utf8'))
  const timeout = Number.parseInt(configuration.TimeOut ?? '', 10)
  return {
    timeout: timeout > 0 && timeout !== DEFAULT_TIMEOUT_SECONDS ? timeout : undefined,
    valgrindFlags: getValgrindFlags(configuration, dirname(path)),
  }
}

/** CTest runs the commands of only one of `names`, so a command that is in both runs once. */
function collectCommands(variables: Map<string, string[]>, names: string[], cwd: string): CustomCommand[] {
  const commands: CustomCommand[] = []
  for (const variable of names) {
    const added = variables.get(variable)?.filter((line) => !commands.some(({ commandLine }) => commandLine === line))
    commands.push(...(added ?? []).map((commandLine) => ({ variable, commandLine, cwd })))
  }
  return commands
}

export async function readCTestSettings(
  cmake: string,
  directory: string,
  topDirectory: string,
): Promise<CTestSettings> {
  const customFile = findNearestFile(['CTestCustom.cmake', 'CTestCustom.ctest'], directory, topDirectory)
  const variables = customFile
    ? await queryCustomVariables(cmake, customFile, [...IGNORE_VARIABLES, ...PRE_VARIABLES, ...POST_VARIABLES])
    : new Map<string, string[]>()
  const cwd = customFile ? dirname(customFile) : directory
  const ignored = IGNORE_VARIABLES.flatMap((name) => variables.get(name)?.map((test) => [test, name] as const) ?? [])
  return {
    ...readConfiguration(findNearestFile(['CTestConfiguration.ini', 'DartConfiguration.tcl'], directory, topDirectory)),
    ignoredTests: new Map(ignored),
    preCommands: collectCommands(variables, PRE_VARIABLES, cwd),
    postCommands: collectCommands(variables, POST_VARIABLES, cwd),
  }
}
