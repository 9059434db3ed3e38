import { isObject, isSystemHeader, type LoadOptions } from '../../../src/entries/basics.ts'
import type { ProjectDetection } from './detect-project.ts'
import { appendHeader, type ProbeRun } from './probe-header.ts'

/** Generates the source text of the config and the smoke test. */

const MAX_LINE_WIDTH = 100

function quoteString(text: string): string {
  return `'${text.replace(/['\\]/g, '\\$&')}'`
}

function isEmpty(value: unknown): boolean {
  return value === undefined || (typeof value === 'object' && Object.values(value ?? {}).every(isEmpty))
}

/** Formats `value` as an idiomatic JS literal that starts on a line with `indent`. Empty fields are omitted. */
function formatLiteral(value: unknown, indent: string): string {
  if (typeof value === 'string') return quoteString(value)
  if (!Array.isArray(value) && !isObject(value)) return String(value)
  const innerIndent = `${indent}  `
  const formatField = ([name, item]: [string, unknown]): string =>
    `${/^[a-z_]\w*$/i.test(name) ? name : quoteString(name)}: ${formatLiteral(item, innerIndent)}`
  const items = Array.isArray(value)
    ? value.map((item) => formatLiteral(item, innerIndent))
    : Object.entries(value)
        .filter(([, item]) => !isEmpty(item))
        .map(formatField)
  const [open, close] = Array.isArray(value) ? '[]' : '{}'
  const line = Array.isArray(value) ? `[${items.join(', ')}]` : `{ ${items.join(', ')} }`
  if (items.length === 0) return `${open}${close}`
  if (!line.includes('\n') && indent.length + line.length < MAX_LINE_WIDTH - 20) return line
  return `${open}\n${items.map((item) => `${innerIndent}${item},\n`).join('')}${indent}${close}`
}

/** `project` applies to every header that the tests import. The other options apply only to the selected header. */
function splitOptions({
  options: { project, ...rest },
  probe,
}: ProjectDetection): [shared: LoadOptions, own: LoadOptions] {
  return [{ project }, { ...rest, functions: probe?.functions }]
}

export function formatPluginCall(detection: ProjectDetection): string {
  const { header } = detection.selectedHeader
  const [sharedOptions, headerOptions] = splitOptions(detection)
  const options = { ...sharedOptions, libraries: isSystemHeader(header) ? {} : { [header]: headerOptions } }
  return `memvet(${isEmpty(options) ? '' : formatLiteral(options, '    ')})`
}

/** A header that the build generates has no path to import, so the test calls `load` for it. */
function formatImports(detection: ProjectDetection, names: string[] | 'lib'): string {
  const { header } = detection.selectedHeader
  const binding = names === 'lib' ? names : `{ ${names.join(', ')} }`
  if (!isSystemHeader(header))
    return `import ${binding} from ${quoteString(/^(\/|\.\.\/)/.test(header) ? header : `./${header}`)}`
  const options = appendHeader(splitOptions(detection)[1], header)
  return `import { load } from 'memvet'\n\nconst ${binding} = await load(${formatLiteral(options, '')})`
}

function formatMatcher({ template, value }: NonNullable<ProbeRun['passingTest']>): string {
  if (value === null) return 'toBeNull()'
  if (typeof value === 'object') return 'not.toBeNull()'
  if (template.result === 'exact' && ['number', 'boolean'].includes(typeof value)) return `toBe(${value})`
  return `toBeTypeOf('${typeof value}')`
}

function formatCallLines(passingTest: NonNullable<ProbeRun['passingTest']>): string[] {
  const { setupLines, call, teardownLines } = passingTest.template
  if (passingTest.value === undefined) return [...setupLines, call, ...teardownLines]
  return [...setupLines, `const result = ${call}`, `expect(result).${formatMatcher(passingTest)}`, ...teardownLines]
}

/** The test body if no call is safe to guess. After a failure it also lists the missing functions, and so fails. */
function formatDefinitionCheck({ probe, failure }: ProjectDetection): string[] {
  if (!probe?.sample)
    return [
      "const functions = Object.values(lib).filter((value) => typeof value === 'function')",
      'expect(functions).not.toEqual([])',
    ]
  const names = [...probe.defined, ...(failure ? probe.missing : [])]
  if (names.length === 0) return [`expect(lib.${probe.sample.name}).toBeTypeOf('function')`]
  return [
    `const names = ${formatLiteral(names, '  ')} as const`,
    '// Taking the address of a function throws if nothing defines it.',
    "for (const name of names) expect(lib.$.cast('void *', lib[name])).not.toBeNull()",
  ]
}

export function formatSmokeTest(detection: ProjectDetection): string {
  const passingTest = detection.failure ? undefined : detection.probe?.passingTest
  const sample = passingTest ? undefined : detection.probe?.sample
  const body = passingTest ? formatCallLines(passingTest) : formatDefinitionCheck(detection)
  const lines = [
    `import { ${body.some((line) => line.includes('expect(')) ? 'expect, ' : ''}test } from 'vitest'`,
    formatImports(detection, passingTest?.template.imports ?? 'lib'),
    '',
    '// A leak, an overrun or an uninitialised read in any C call fails the test that made it.',
    `test(${quoteString(passingTest?.template.title ?? 'the library defines what its header declares')}, () => {`,
    ...body.map((line) => `  ${line}`),
    '})',
    ...(sample ? ['', `// ${sample.signature};`, `test.todo(${quoteString(`call lib.${sample.name}`)})`] : []),
  ]
  return `${lines.join('\n')}\n`
}
