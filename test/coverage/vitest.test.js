import { rmSync } from 'node:fs'
import { join } from 'node:path'
import { beforeAll, describe, expect, test } from 'vitest'
import { createDirectory, readText, runCli, runCompiler, runNode, writeFiles } from '../helpers/index.js'
import { createConfigFile, runVitest, vitestPath } from '../helpers/project.js'
import { startWatchMode } from '../helpers/watch.js'
import { readLcov, runGcov } from './gcov.js'
import { expectGenhtmlToAccept, findLineNumber, listGcovFiles, WORDS } from './shared.js'

const REPORTS = "report: { lcov: 'c.info', json: 'c.json', html: 'c.html' }"
const IMPORTS = "import { beforeAll, expect, test } from 'vitest'\nimport * as c from './words.h'\n"
const FILES = {
  ...WORDS,
  'package.json': '{ "type": "module" }',
  'unloaded.h': 'int unloaded(void);',
  'unloaded.c': 'int unloaded(void) {\n  return 1;\n}\n',
  'stray.c': 'int stray;',
  'statics.c': 'static int twice(int n) {\n  return 2 * n;\n}\n',
  'copies.test.js': `${IMPORTS}
let w
beforeAll(() => { w = c.words_split('a b'); return () => c.words_free(w) })
test.each([1, 2, 3])('copy %i', () => void c.words_score(w, 0))
test('crash', () => void c.words_score(null, 0))
test('after', () => void c.words_score(w, 0))`,
  'sweeps.test.js': `${IMPORTS}
import { twice } from './statics.c'
const use = () => { const w = c.words_split('a'); if (w) c.words_free(w) }
test('static', () => void twice(twice(1)))
test('budget', () => expect(use).toAllocateAtMost({ blocks: 2 }))
test('sweep', () => expect(use).toSurviveAllocationFailure())`,
}

describe('a run with isolate, a sweep and a crash, in two workers', () => {
  let directory, run, files
  beforeAll(async () => {
    directory = createDirectory({
      ...FILES,
      ...createConfigFile(`isolate: true, libraries: { 'unloaded.h': {} }, ${REPORTS}`, 'maxWorkers: 2'),
    })
    run = await runVitest(directory)
    files = readLcov(join(directory, 'c.info'))
  })

  test('counts each call once', () => {
    expect(run.failed).toEqual(['crash'])
    expect(files['words.c'].functions).toMatchObject({
      begin: 2,
      // Once for each file, and once for each isolated test that calls the library outside a sweep and does not crash.
      end: 8,
      words_score: 5,
      words_split: 5,
      words_free: 3,
    })
    expect(files['words.c'].lines[findLineNumber(WORDS['words.c'], 'return w->count;')]).toBe(5)
    expect(files['statics.c'].lines).toMatchObject({ 2: 2 })
    expect(listGcovFiles(directory)).toEqual([])
  })

  test('lists sources that no test loaded', () => {
    expect(files['unloaded.c'].functions).toEqual({ unloaded: 0 })
    expect(run.output).toMatch(
      /coverage: [\d.]+% of lines \(\d+\/\d+\), .* functions \(6\/13\); this leaves out 1 C file/,
    )
    expect(readText(directory, 'c.html')).toContain('<li>stray.c</li>')
  })

  test('the page lists the one allocation that no test reached, and escapes its source', () => {
    const page = readText(directory, 'c.html')
    const line = findLineNumber(WORDS['words.c'], 'strndup')
    expect(page).toContain('Allocations and frees that no test reached: 1')
    expect(page).toMatch(new RegExp(`href="#(source-\\d+-${line})">words.c:${line}<[\\s\\S]*class="missed" id="\\1"`))
    expect(page).not.toContain('<b>')
  })

  test('genhtml accepts the file', () => expectGenhtmlToAccept(directory, 'c.info'))

  test('shards merge to the same counts, by vitest and by memvet report from another checkout', async () => {
    for (const shard of [1, 2]) {
      await runNode(directory, [vitestPath, 'run', `--shard=${shard}/2`, '--reporter=blob'])
      writeFiles(directory, {
        [`${shard}.json`]: readText(directory, 'c.json').replaceAll(directory, `/checkout-${shard}`),
      })
    }
    await runCli(directory, ['report', '1.json', '2.json', '--lcov', 'merged.info'])
    await runNode(directory, [vitestPath, 'run', '--merge-reports'])
    expect(readLcov(join(directory, 'merged.info'))).toEqual(files)
    expect(readText(directory, 'c.info')).toBe(readText(directory, 'merged.info'))
  })
})

test('with isolate and no report, gcov finds the counts of a prebuilt library where it expects them', async () => {
  const plugin = "isolate: true, libraries: { 'words.h': { library: './libwords.so' } }"
  const directory = createDirectory({ ...FILES, ...createConfigFile(plugin) })
  rmSync(join(directory, 'sweeps.test.js'))
  runCompiler(directory, ['-g', '--coverage', '-fPIC', '-c', 'words.c'])
  runCompiler(directory, ['--coverage', '-shared', 'words.o', '-o', 'libwords.so'])
  await runVitest(directory)
  expect(runGcov('gcc', ['words.gcno'], directory)['words.c'].functions).toMatchObject({
    words_split: 1,
    words_score: 5,
    end: 5,
  })
})

test('each run of watch mode starts with zero counts', async () => {
  const calling = (calls) => `import { test } from 'vitest'\nimport { f } from './f.h'\ntest('f', () => { ${calls} })`
  const source = 'int f(void) {\n  return 1;\n}\n'
  const directory = createDirectory({
    'package.json': FILES['package.json'],
    ...createConfigFile(REPORTS),
    'f.h': 'int f(void);',
    'f.c': source,
  })
  writeFiles(directory, { 'f.test.js': calling('f(); f(); f()') })
  const save = startWatchMode(directory)
  const linesAfter = async (files) => {
    await save(files)
    return readLcov(join(directory, 'c.info'))['f.c'].lines
  }
  expect(await linesAfter({})).toEqual({ 1: 3, 2: 3 })
  expect(await linesAfter({ 'f.test.js': calling('f()') })).toEqual({ 1: 1, 2: 1 })
  expect(await linesAfter({ 'f.c': `\n\n${source}` })).toEqual({ 3: 1, 4: 1 })
})
