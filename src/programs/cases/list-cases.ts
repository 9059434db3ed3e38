import { readFunctionSymbols, readStringLiterals } from '../../binary/elf-program.ts'
import { loadExeca } from '../../package.ts'
import type { TestFramework } from './markers.ts'
import { findNamedCases } from './named-cases.ts'
import type { ProcessTimeline } from './timeline.ts'

/** Lists the test cases of a program that terminated before it had run all of them. */

export interface ProgramInvocation {
  /** Absent if a script started the program. */
  args?: string[]
  cwd: string
  env: NodeJS.ProcessEnv
  globs: string[]
}

type TestCaseLister = (timeline: ProcessTimeline, invocation: ProgramInvocation) => string[] | Promise<string[]>

const LISTING_TIMEOUT_MS = 20_000
const UNITY_FIXTURE_CASE = /^TEST\((\w+), (\w+)\)$/
const UNITY_RESERVED_NAME = /^(main|setUp|tearDown|Unity.*)$/

/** Runs the program with `flags`, outside Valgrind. Its original arguments are kept, since they may select cases. */
async function runListCommand(
  { program }: ProcessTimeline,
  { args = [], cwd, env }: ProgramInvocation,
  flags: string[],
): Promise<string[]> {
  const options = { cwd, env, extendEnv: false, reject: false, stdin: 'ignore', timeout: LISTING_TIMEOUT_MS } as const
  const { stdout = '' } = await loadExeca().execa(program, [...args, ...flags], options)
  return stdout.split('\n')
}

const listGtestCases: TestCaseLister = async (timeline, invocation) => {
  let suite = ''
  return (await runListCommand(timeline, invocation, ['--gtest_list_tests'])).flatMap((line) => {
    suite = /^(\S+\.)( +#.*)?$/.exec(line)?.[1] ?? suite
    const name = /^ {2}(\S+)/.exec(line)?.[1]
    return name && suite && !/(^|[./])DISABLED_/.test(suite + name) ? suite + name : []
  })
}

const listCatch2Cases: TestCaseLister = async (timeline, invocation) => {
  const isVersion2 = readStringLiterals(timeline.program).some((text) => text.endsWith('--list-test-names-only'))
  const flags = isVersion2 ? ['--list-test-names-only'] : ['--list-tests', '--verbosity', 'quiet']
  return (await runListCommand(timeline, invocation, flags))
    .filter(Boolean)
    .map((name) => name.replace(/^"(#.*)"$/, '$1'))
}

const listDoctestCases: TestCaseLister = async (timeline, invocation) => {
  const lines = await runListCommand(timeline, invocation, ['--dt-list-test-cases', '--dt-no-colors'])
  const separatorIndexes = lines.flatMap((line, index) => (/^={20,}$/.test(line) ? index : []))
  return separatorIndexes.length < 2 ? [] : lines.slice((separatorIndexes[0] as number) + 1, separatorIndexes.at(-1))
}

/** Unity has no registry of cases, but RUN_TEST puts each function's name among the program's string literals. */
const listUnityCases: TestCaseLister = ({ program }) => {
  const functions = new Set(readFunctionSymbols(program))
  return readStringLiterals(program).flatMap((text) => {
    const [, group, name] = UNITY_FIXTURE_CASE.exec(text) ?? []
    if (name) return `${group}.${name}`
    return functions.has(text) && !UNITY_RESERVED_NAME.test(text) ? text : []
  })
}

const CASE_LISTERS: Record<TestFramework, TestCaseLister> = {
  gtest: listGtestCases,
  catch2: listCatch2Cases,
  doctest: listDoctestCases,
  unity: listUnityCases,
  cmocka: ({ plannedCases }) => plannedCases,
  check: ({ plannedCases }) => plannedCases,
  named: ({ program }, { globs }) => [...findNamedCases(program, globs).values()],
}

/** The cases that a process never started, as far as its framework can list them. */
export async function findNeverRunCases(timeline: ProcessTimeline, invocation: ProgramInvocation): Promise<string[]> {
  const framework = timeline.cases.at(-1)?.framework
  const allNames = framework ? await CASE_LISTERS[framework](timeline, invocation) : timeline.plannedCases
  const startedNames = new Set(timeline.cases.map(({ name }) => name))
  return [...new Set(allNames)].filter((name) => !startedNames.has(name))
}
