// Checks docs/cli.md against the CLI's definitions.
import { Command } from 'commander'
import { globSync } from 'tinyglobby'
import { describe, expect, test, vi } from 'vitest'
import { appendFlagValue } from '../../harness/cli/library-flags.ts'
import { EXIT_STATUS } from '../../harness/cli/output.ts'
import { runCli } from '../../harness/cli/program.ts'
import { readText, root } from '../helpers/index.js'
import { findTokens, listEntryNames, listTableEntries, readSections } from './pages.js'

const sections = readSections('docs/cli.md')
const program = await loadCliDefinition()
const commands = program.commands.map((command) => [command.name(), command])

/** vitest's own variable, and the variables that are only forwarded to the host. */
const NOT_SETTINGS = ['VITEST', 'LD_LIBRARY_PATH', 'LD_PRELOAD', 'GLIBC_TUNABLES']

async function loadCliDefinition() {
  const parse = vi.spyOn(Command.prototype, 'parseAsync').mockResolvedValue()
  await runCli()
  return parse.mock.contexts[0]
}

/** A command has the flags in its own section, and those of each "… flags" section that it links to. */
function listDocumentedFlags(name) {
  const own = sections.get(`memvet-${name}`) ?? []
  const shared = findTokens(own, 'link')
    .filter(({ href }) => /^#.*-flags$/.test(href))
    .map(({ href }) => sections.get(href.slice(1)))
  return [own, ...shared].flatMap(listTableEntries).filter(({ code }) => code.startsWith('-'))
}

function listEnvironmentVariables() {
  const sources = globSync('{src,harness}/**/*.ts', { cwd: root }).map((file) => readText(root, file))
  const uses = sources.join('\n').match(/process\.env\.\w+|\{[\w, ]+\} = (\{ \.\.\.)?process\.env/g)
  return [...new Set(uses.join().match(/\b[A-Z][A-Z_]+\b/g))]
}

test('the page lists every command, and has a section for each', () => {
  const names = commands.map(([name]) => name).sort()
  const headed = [...sections.keys()].flatMap((anchor) => /^memvet-(.*)/.exec(anchor)?.[1] ?? [])
  expect(listEntryNames(sections.get('the-command-line'))).toEqual(names)
  expect(headed.sort()).toEqual(names)
})

describe.each(commands)('memvet %s', (name, command) => {
  test('its section shows its arguments', () => {
    const usage = `memvet ${name} ${command.usage().replace('[options]', '').trim()}`.trim()
    const [, ...body] = sections.get(`memvet-${name}`)
    expect(findTokens(body, 'codespan').map(({ text }) => text)).toContain(usage)
  })

  test('its section has its flags and no others, with their choices, defaults and repetition', () => {
    const documented = listDocumentedFlags(name)
    const options = command.options.filter(({ hidden }) => !hidden)
    expect(documented.map(({ code }) => code).sort()).toEqual(options.map(({ flags }) => flags).sort())
    for (const { flags, argChoices = [], description, parseArg } of options) {
      const [, meaning] = documented.find(({ code }) => code === flags).cells
      const numericDefault = /\(default: (\d+)\)/.exec(description)?.[1]
      for (const choice of argChoices) expect(meaning, flags).toContain(`\`${choice}\``)
      if (numericDefault) expect(meaning, flags).toContain(numericDefault)
      if (parseArg === appendFlagValue) expect(meaning, flags).toContain('Repeatable')
    }
  })
})

test('the page has every exit status', () => {
  expect(listEntryNames(sections.get('exit-status'))).toEqual(Object.values(EXIT_STATUS).map(String))
})

test("the page has every variable that the source reads, and none of memvet's that it does not", () => {
  const documented = listEntryNames(sections.get('environment-variables'))
  const used = listEnvironmentVariables().filter((name) => !NOT_SETTINGS.includes(name))
  expect(used.filter((name) => !documented.includes(name))).toEqual([])
  expect(documented.filter((name) => name.startsWith('MEMVET_') && !used.includes(name))).toEqual([])
})
