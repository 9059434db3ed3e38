// Checks docs/api.md against the source. Types are erased at run time, so the source is parsed.
import { inspect } from 'node:util'
import { parseAst } from 'rolldown/parseAst'
import { expect, test, vi } from 'vitest'
import { toWorkerOptions } from '../../harness/vitest/options.ts'
import { FINDING_KINDS } from '../../src/findings/finding.ts'
import { toSettings } from '../../src/options.ts'
import { readText, root } from '../helpers/index.js'
import { listEntryNames, listTableEntries, readSections } from './pages.js'

const sections = readSections('docs/api.md')

const ENTRY_POINTS = Object.entries(JSON.parse(readText(root, 'package.json')).exports)
  .filter(([, targets]) => targets.types)
  .map(([path, { types }]) => [`memvet${path.slice(1)}`, types.replace(/^\.\/dist\/(.*)\.d\.ts$/, '$1.ts')])

/** An interface or a class, the anchor of the section that lists its own members, and its file. */
const SHAPES = [
  ['LoadOptions', 'loadoptions', 'src/options.ts'],
  ['ProjectOptions', 'projectoptions', 'src/options.ts'],
  ['FunctionSettings', 'functionsettings', 'src/options.ts'],
  ['Tools', 'tools', 'src/library/types.ts'],
  ['Pointer', 'pointer', 'src/values/pointer.ts'],
  ['Finding', 'finding', 'src/findings/finding.ts'],
  ['Frame', 'frame', 'src/findings/finding.ts'],
  ['Amount', 'amount', 'src/assertions/verdicts.ts'],
  ['GrowthOptions', 'growthoptions', 'src/assertions/heap-growth.ts'],
  ['SweepOptions', 'sweepoptions', 'src/faults/sweep.ts'],
  ['PluginOptions', 'pluginoptions', 'harness/vitest/options.ts'],
  ['MemoryMatchers', 'matchers', 'harness/vitest/matchers.ts'],
  ['Report', 'the-json-report', 'src/report/report.ts'],
]

function listExports(file) {
  return parseAst(readText(root, file), { lang: 'ts' }).body.filter(({ type }) => type.startsWith('Export'))
}

function listExportedNames({ declaration, specifiers }) {
  if (!declaration) return specifiers.map(({ exported }) => exported.name)
  return (declaration.declarations ?? [declaration]).map(({ id }) => id.name)
}

function findDeclaration(name, file) {
  const statement = listExports(file).find(({ declaration }) => declaration?.id?.name === name)
  if (!statement) throw new Error(`${file} no longer declares ${name}. Name its new file in this test.`)
  return statement.declaration
}

function listPublicNames(members) {
  const named = members.filter(({ key, computed }) => key?.type === 'Identifier' && !computed)
  return [...new Set(named.map(({ key }) => key.name))].filter((name) => name !== 'constructor').sort()
}

/** Returns the options that have a "Default" cell, each with that cell's code. */
function listDocumentedDefaults(anchor) {
  const filled = listTableEntries(sections.get(anchor)).filter(({ cells }) => cells[1] !== '')
  return Object.fromEntries(filled.map(({ code, cells }) => [code, cells[1].replaceAll('`', '')]))
}

function asCode(value) {
  return Array.isArray(value) ? `[${value.map(asCode).join(', ')}]` : inspect(value)
}

test('the page lists every entry point', () => {
  expect(listEntryNames(sections.get('api-reference'))).toEqual(ENTRY_POINTS.map(([name]) => name).sort())
})

test.each(ENTRY_POINTS)('the page has every export of %s, and no other', (name, file) => {
  expect(listEntryNames(sections.get(name.replace('/', '')))).toEqual(
    listExports(file).flatMap(listExportedNames).sort(),
  )
})

test.each(SHAPES)('the page has every member of %s, and no other', (name, anchor, file) => {
  expect(listEntryNames(sections.get(anchor))).toEqual(listPublicNames(findDeclaration(name, file).body.body))
})

test('the page has every kind of finding', () => {
  expect(listEntryNames(sections.get('findingkind'))).toEqual(FINDING_KINDS.toSorted())
})

test('the page has every error code', () => {
  const codes = findDeclaration('ErrorCode', 'src/errors.ts').typeAnnotation.types.map(({ literal }) => literal.value)
  expect(listEntryNames(sections.get('error-codes'))).toEqual(codes.sort())
})

test.each([
  ['loadoptions', () => toSettings({})],
  ['pluginoptions', () => toWorkerOptions({}, root)],
])('the defaults under #%s are the real ones', (anchor, fillIn) => {
  vi.stubEnv('MEMVET_CHECKER', undefined)
  const settings = fillIn()
  const documented = listDocumentedDefaults(anchor)
  const real = Object.keys(documented).map((name) => [name, asCode(settings[name])])
  expect(real).not.toEqual([])
  expect(documented).toEqual(Object.fromEntries(real))
})
