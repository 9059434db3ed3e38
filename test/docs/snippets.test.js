// Runs the code blocks of every page. README.md in this directory has the rules.
import { cpSync } from 'node:fs'
import { join } from 'node:path'
import { beforeAll, describe, expect, test } from 'vitest'
import { TSCONFIG } from '../../harness/cli/init.ts'
import { parseSuppressions } from '../../src/findings/suppressions.ts'
import { createDirectory, root, runNode, runTsc, writeFiles } from '../helpers/index.js'
import { runVitest } from '../helpers/project.js'
import { findUnprintedLines, readPageBlocks } from './blocks.js'
import { parseCommands, runCommand } from './commands.js'
import { PAGES } from './pages.js'
import { createVitestFiles, isForNode } from './scripts.js'

const workspace = createDirectory({ 'package.json': '{ "type": "module" }' })
const selectedPages = process.env.MEMVET_TEST_PAGE ? [process.env.MEMVET_TEST_PAGE] : PAGES
const blocks = selectedPages.flatMap((page) => {
  const directory = page.replace(/\W/g, '-')
  cpSync(join(import.meta.dirname, 'project'), join(workspace, directory), { recursive: true })
  return readPageBlocks(page).map((block) => ({ ...block, page, directory, cwd: join(workspace, directory) }))
})
const toRun = blocks.filter(({ whyNotRun }) => !whyNotRun)
const forVitest = toRun.filter((block) => ['ts', 'js'].includes(block.language) && !isForNode(block))

const COMPILER_OPTIONS = { ...TSCONFIG.compilerOptions, types: ['node', 'memvet/vitest'] }
/** A script's relative paths resolve against its page's directory. */
const SET_UP = `import { dirname } from 'node:path'
import { expect } from 'vitest'
process.chdir(dirname(expect.getState().testPath))`

function formatTitle({ page, line }) {
  return `${page}:${line}`
}

function writeBlockFiles({ directories, files, cwd }) {
  for (const directory of directories) cpSync(join(root, directory), cwd, { recursive: true })
  writeFiles(cwd, files)
}

function expectOutput({ output = '' }, printed) {
  expect(findUnprintedLines(output, printed), `lines that are missing from:\n${printed}\n`).toEqual([])
}

async function expectStatus(command, cwd, status) {
  const { exitCode, all } = await runCommand(command, cwd)
  expect(exitCode, `the status of ${command}, which printed:\n${all}\n`).toBe(status)
  return all
}

async function runShell(block) {
  const { given, code, cwd, statuses = [] } = block
  for (const command of given) await expectStatus(command, cwd, 0)
  const printed = []
  for (const [index, command] of parseCommands(code).entries())
    printed.push(await expectStatus(command, cwd, statuses[index] ?? 0))
  expectOutput(block, printed.join('\n'))
}

async function runWithNode(block) {
  const { given, code, cwd, line, statuses = [0] } = block
  writeFiles(cwd, { [`line-${line}.mjs`]: [...given, code].join('\n') })
  const { exitCode, all } = await runNode(cwd, [`line-${line}.mjs`])
  expect(exitCode, all).toBe(statuses[0])
  expectOutput(block, all)
}

async function compileBlock({ given, code, files, cwd, line }) {
  const names = Object.keys(files)
  if (names.length === 0) {
    names.push(`line-${line}.c`)
    writeFiles(cwd, { [names[0]]: [...given, code].join('\n') })
  }
  await expectStatus(`cc -fsyntax-only -Werror -I '${join(root, 'include')}' ${names.join(' ')}`, cwd, 0)
}

function requireLaterUse({ page, line, files }) {
  const isUsed = toRun.some((later) => later.page === page && later.line > line && later.language === 'sh')
  expect(
    Object.keys(files).length > 0 && isUsed,
    'This block cannot be run. Give it a language that test/docs/README.md lists, or mark it as not run',
  ).toBe(true)
}

const RUNNERS = {
  sh: runShell,
  js: runWithNode,
  c: compileBlock,
  json: ({ code }) => expect(() => JSON.parse(code)).not.toThrow(),
  supp: ({ code }) => expect(parseSuppressions(code, 'the block')).not.toEqual([]),
}

/** Writes the block's files for vitest, and returns their paths relative to the workspace. */
function writeScripts(block) {
  const files = createVitestFiles(block)
  writeFiles(block.cwd, files)
  return Object.keys(files).map((name) => join(block.directory, name))
}

test('there are blocks to run', () => {
  expect(toRun).not.toEqual([])
})

describe('files and commands, in order', () => {
  /** A script's files are written before the next block's, since a command may use them. */
  let placed = 0
  const placeUpTo = (count) => {
    while (placed < count) writeBlockFiles(toRun[placed++])
  }
  for (const [index, block] of toRun.entries()) {
    if (forVitest.includes(block)) continue
    test(formatTitle(block), async () => {
      placeUpTo(index + 1)
      await (RUNNERS[block.language] ?? requireLaterUse)(block)
    })
  }

  describe.runIf(forVitest.length > 0)('scripts, in one vitest run after the commands', () => {
    const paths = new Map()
    let run

    beforeAll(async () => {
      placeUpTo(toRun.length)
      for (const block of forVitest) paths.set(block, writeScripts(block))
      const all = [...paths.values()].flat()
      const settings = { include: all.filter((path) => path.includes('.test.')), setupFiles: './set-up.js' }
      writeFiles(workspace, {
        'set-up.js': SET_UP,
        // With the default name, a page's own `npx vitest` would pick up this file.
        'all.config.js': `import { memvet } from 'memvet/vitest'
export default { plugins: [memvet()], test: ${JSON.stringify(settings)} }`,
        'tsconfig.json': JSON.stringify({
          compilerOptions: COMPILER_OPTIONS,
          files: ['empty.ts', ...all.filter((path) => path.endsWith('.ts'))],
        }),
        'empty.ts': '',
      })
      run = await runVitest(workspace, ['--config', 'all.config.js'])
    })

    test.each(forVitest.map((block) => [formatTitle(block), block]))('%s', (_, block) => {
      const results = run.files.filter(({ name }) => paths.get(block).some((path) => name === join(workspace, path)))
      const failures = results.filter(({ status }) => status !== 'passed')
      const messages = failures.flatMap(({ message, assertionResults }) => [
        message,
        ...assertionResults.flatMap(({ failureMessages }) => failureMessages),
      ])
      expect(results, run.output).not.toEqual([])
      expect(Math.min(failures.length, 1), messages.join('\n')).toBe(block.statuses?.[0] ?? 0)
      expectOutput(block, run.output.replaceAll(`${block.directory}/`, ''))
    })

    test('the scripts pass type checking', async () => {
      expect((await runTsc(workspace)).all).toBe('')
    })
  })
})
