import { resolve } from 'node:path'
import { type LoadOptions, MemvetError, toList } from '../../../src/entries/basics.ts'
import { type ExportedSymbol, type FunctionType, formatDeclaration } from '../../../src/entries/builds.ts'
import { check, closeSession, type Library, loadSession, resolveSettings } from '../../../src/entries/checks.ts'
import { describeFindings, isError } from '../../../src/entries/findings.ts'
import { createSmokeTestTemplates, type SmokeTestTemplate } from './smoke-tests.ts'
import { inferStringOwnership } from './string-ownership.ts'

/** Loads a header under the checker with the given options, and determines what a smoke test can call. */

export interface ProbeRun {
  /** The header's functions that have a definition, and those that lack one. */
  defined: string[]
  missing: string[]
  /** A function to suggest for the user's first call, or a macro if the header has only macros. */
  sample?: { name: string; signature: string }
  functions: LoadOptions['functions']
  /** A template that ran with no findings, and the value that its call returned. */
  passingTest?: { template: SmokeTestTemplate; value: unknown }
  /** Descriptions of findings in calls that had no guessed arguments. */
  bugs: string[]
}

const PROBE_CALL_TIMEOUT_MS = 5000

export function appendHeader(options: LoadOptions, header: string): LoadOptions {
  return { ...options, header: [...toList(options.header), header] }
}

export async function probeHeader(header: string, options: LoadOptions): Promise<ProbeRun> {
  const settings = resolveSettings({ ...appendHeader(options, header), timeout: PROBE_CALL_TIMEOUT_MS })
  const { library, bindingModel, session } = await loadSession(settings)
  try {
    const allFunctions = [...new Set(bindingModel.exports.values())].filter(
      ({ isFunction, names }) => isFunction && names.length > 0,
    )
    const headerFunctions = allFunctions.filter(({ symbol }) => symbol.file === resolve(header))
    const expectedFunctions = headerFunctions.length > 0 ? headerFunctions : allFunctions
    const definedFunctions = [...new Set([...headerFunctions, ...allFunctions])].filter((entry) =>
      isDefined(library, entry),
    )
    const defined = expectedFunctions.filter((entry) => definedFunctions.includes(entry))
    const missing = expectedFunctions.filter((entry) => !definedFunctions.includes(entry))
    const libraryFunctions = definedFunctions.map((entry) => ({
      name: getPublicName(entry),
      type: entry.getType() as FunctionType,
      isLocal: !entry.symbol.linkName,
    }))
    const [sample] = [...defined, ...missing]
    const [macro] = bindingModel.macros.values()
    return {
      defined: defined.map(getPublicName),
      missing: missing.map(getPublicName),
      sample: sample
        ? { name: getPublicName(sample), signature: formatDeclaration(sample.getType(), getPublicName(sample)) }
        : macro && { name: macro.name, signature: `${macro.name}(${macro.parameters.join(', ')})` },
      functions: inferStringOwnership(definedFunctions),
      ...findPassingTest(library, createSmokeTestTemplates(libraryFunctions, expectedFunctions.map(getPublicName))),
    }
  } finally {
    closeSession(session, true)
  }
}

/** If a macro renames the function, returns the macro's name, which is the one that callers use. */
function getPublicName({ names, symbol }: ExportedSymbol): string {
  return names.includes(symbol.name) ? symbol.name : (names[0] as string)
}

function isDefined(library: Library, entry: ExportedSymbol): boolean {
  try {
    return library.$.cast('void *', library[getPublicName(entry)]) !== null
  } catch (error) {
    if (error instanceof MemvetError && ['SYMBOL_NOT_FOUND', 'UNSUPPORTED'].includes(error.code)) return false
    throw error
  }
}

function findPassingTest(library: Library, templates: SmokeTestTemplate[]): Pick<ProbeRun, 'passingTest' | 'bugs'> {
  const bugs: string[] = []
  for (const template of templates) {
    const { imports, setupLines, call, teardownLines, result, hasNoGuessedArguments } = template
    const guard = result === 'made' ? ['if (result === null) return null'] : []
    // Run exactly the lines that the generated test will contain.
    const body = new Function(
      ...imports,
      [...setupLines, `const result = ${call}`, ...guard, ...teardownLines, 'return result'].join('\n'),
    )
    let value: unknown
    try {
      const findings = check(() => {
        value = body(...imports.map((name) => library[name]))
      }).filter(isError)
      if (findings.length === 0 && (result !== 'made' || value !== null))
        return { passingTest: { template, value }, bugs }
      if (findings.length > 0 && hasNoGuessedArguments)
        bugs.push(`${[call, ...teardownLines].join(', then ')}: ${describeFindings(findings)}`)
    } catch (error) {
      // An error from a wrongly guessed argument is expected, but a checker failure must propagate.
      if (error instanceof MemvetError && ['CHECKER_FAILED', 'NOT_CHECKED'].includes(error.code)) throw error
    }
  }
  return { bugs }
}
