// Turns a block of TypeScript or JavaScript into test files.
import { parseAst } from 'rolldown/parseAst'

const AMBIENT = { load: 'memvet', check: 'memvet', test: 'vitest', expect: 'vitest', vi: 'vitest' }
const REQUIRE = "import { createRequire } from 'node:module'\nconst require = createRequire(import.meta.url)"
/** Matches a comment that is a value rather than prose. */
const SHOWN_VALUE = /^ \/\/ ((?:-?\d|['[{]).*|true|false|null)$/m

export function isForNode({ code }) {
  return code.includes("from 'node:test'")
}

function isImport({ type }) {
  return type === 'ImportDeclaration'
}

function isTestDeclaration({ expression }) {
  return ['test', 'it', 'describe'].includes(expression?.callee?.name)
}

function listDeclaredNames({ specifiers = [], declarations = [] }) {
  const destructured = declarations.flatMap(({ id }) => id.properties?.map(({ value }) => value) ?? id)
  return [...specifiers.map(({ local }) => local), ...destructured].map(({ name }) => name)
}

/** The statement's text, as an assertion if a comment shows its value. */
function formatStatement(statement, source) {
  const text = source.slice(statement.start, statement.end)
  const [restOfLine] = source.slice(statement.end).split('\n')
  const value = statement.type === 'ExpressionStatement' && SHOWN_VALUE.exec(restOfLine)?.[1]
  return value ? `expect(${text}).toEqual(${value})` : text
}

export function toTestFile({ given, code, line }) {
  const source = [...given, code].join('\n')
  const statements = parseAst(source, { lang: 'ts' }).body
  const declared = statements.flatMap(listDeclaredNames)
  const ambient = Object.entries(AMBIENT).filter(([name]) => !declared.includes(name))
  const join = (some) => some.map((statement) => `${formatStatement(statement, source)};`).join('\n')
  const body = join(statements.filter((statement) => !isImport(statement)))
  return [
    ...ambient.map(([name, from]) => `import { ${name} } from '${from}'`),
    join(statements.filter(isImport)),
    source.includes('require(') ? REQUIRE : '',
    statements.some(isTestDeclaration) ? body : `test('line ${line}', async () => {\n${body}\n})`,
  ].join('\n')
}

function createImportTest(file) {
  return `import { expect, test } from 'vitest'
import * as exported from './${file}'
test('it loads', () => expect(Object.keys(exported)).not.toEqual([]))`
}

/** Returns the files that vitest needs for a block, by name. Files with `.test.` in their names are run. */
export function createVitestFiles(block) {
  const named = Object.entries(block.files)
  if (named.length === 0) return { [`line-${block.line}.test.${block.language}`]: toTestFile(block) }
  const files = {}
  for (const [index, [name, text]] of named.entries()) {
    // A page may show several configs under one name, so each is imported from a copy.
    const stem = `line-${block.line}-${index}`
    if (name.includes('.test.')) files[name] = text
    else if (/\.[cm]?[jt]s$/.test(name)) {
      files[`${stem}.${block.language}`] = text
      files[`${stem}.test.${block.language}`] = createImportTest(`${stem}.js`)
    }
  }
  return files
}
