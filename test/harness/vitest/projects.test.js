import { describe, expect, test } from 'vitest'
import { createDirectory, readText } from '../../helpers/index.js'
import { BOX, createProject, runVitest } from '../../helpers/project.js'

const PLUGIN = "import { memvet } from 'memvet/vitest'"

describe("the root's plugin", () => {
  const tests = (name, origin) => `import { expect, test } from 'vitest'
import { load } from 'memvet'
import { box_free, box_new } from '../box.h'
test('${name} leaks', () => void box_new(1))
test('${name} frees', async ({ task }) => {
  box_free(box_new(1))
  expect((await load({ code: 'enum { from = FROM };' })).from).toBe(${origin})
  expect(task.file.projectName).toBe('${name}')
})`

  test("covers each kind of project once, and a project's own plugin takes precedence", async () => {
    const origins = { inline: 1, extending: 1, made: 1, own: 2, filed: 1, bare: 1, filedOwn: 3 }
    const directory = createProject({
      'vitest.config.js': `${PLUGIN}
const only = (name) => ({ name, include: [name + '/*.test.js'] })
export default {
  plugins: [memvet({ defines: { FROM: 1 }, report: { json: 'memvet.json' } })],
  test: { projects: [
    { extends: false, test: only('inline') },
    { extends: true, test: only('extending') },
    async () => ({ test: only('made') }),
    { extends: true, plugins: [memvet({ defines: { FROM: 2 } })], test: only('own') },
    'filed*',
    'bare',
  ] },
}`,
      'filed/vitest.config.js': 'export default {}',
      'filedOwn/vitest.config.js': `${PLUGIN}\nexport default { plugins: [memvet({ defines: { FROM: 3 } })] }`,
      ...Object.fromEntries(Object.entries(origins).map(([name, from]) => [`${name}/a.test.js`, tests(name, from)])),
    })
    const { failed, output } = await runVitest(directory)
    const leaking = Object.keys(origins).map((name) => `${name} leaks`)
    expect(failed.sort(), output).toEqual(leaking.sort())
    const { findings, complete } = JSON.parse(readText(directory, 'memvet.json'))
    expect([findings.map(({ test }) => test.name).sort(), complete]).toEqual([leaking, true])
    expect((await runVitest(directory, ['--project=filed'])).failed).toEqual(['filed leaks'])
  })
})

describe('with no plugin', () => {
  const file = (body) => `import { afterAll, test } from 'vitest'
import { load } from 'memvet'
const lib = await load({ header: 'box.h', sources: 'box.c' })
${body}`
  const FILES = {
    ...BOX,
    'vitest.config.js': 'export default { test: { testTimeout: 120000 } }',
    'leaks.test.js': file("test('a', () => void lib.box_new(1))"),
    'open.test.js': file("test('b', () => lib.box_free(lib.box_new(1)))"),
    'closes.test.js': file("afterAll(() => lib.$.close())\ntest('c', () => lib.box_free(lib.box_new(1)))"),
    'fixture.test.js': file(`const it = test.extend({ box: [async ({}, use) => {
  const box = lib.box_new(1)
  await use(box)
  lib.box_free(box)
  lib.$.close()
}, { scope: 'worker' }] })
it('d', ({ box }) => void lib.box_get(box))`),
  }

  test.each(['forks', 'threads'])('warns about a library left open, and its leak fails the file (%s)', async (pool) => {
    const { files, output, exitCode } = await runVitest(createProject(FILES), [`--pool=${pool}`, '--silent'])
    const failed = files.filter(({ status }) => status !== 'passed').map(({ name }) => name)
    expect([exitCode, ...failed.sort()], output).toEqual([
      1,
      expect.stringContaining('fixture.test.js'),
      expect.stringContaining('leaks.test.js'),
    ])
    expect(output).toMatch(/MemvetError: .*A worker's fixture may still need the library/)
    expect(output).toMatch(/MemoryError: leaked 4 bytes[\s\S]*box\.c:8/)
    const warned = [...output.matchAll(/(\w+)\.test\.js left a library open.*add memvet\(\)/g)].map(([, name]) => name)
    expect([...new Set(warned)].sort()).toEqual(['fixture', 'leaks', 'open'])
  })
})

test('test discovery skips a build cache inside the project', async () => {
  const text =
    "import { expect, test } from 'vitest'\ntest('runs', () => expect(import.meta.url).not.toContain('cache'))"
  const directory = createDirectory({
    'package.json': '{ "type": "module" }',
    'vitest.config.js':
      "import { memvet } from 'memvet/vitest'\nexport default { plugins: [memvet({ checker: 'none' })] }",
    'a.test.js': text,
    'cache/copy/a.test.js': text,
  })
  const { exitCode, output } = await runVitest(directory, [], { env: { MEMVET_CACHE: `${directory}/cache` } })
  expect([exitCode, output]).toEqual([0, expect.stringContaining('1 passed (1)')])
})
