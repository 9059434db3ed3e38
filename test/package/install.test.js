import { cpSync, existsSync, mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { execa } from 'execa'
import { split } from 'shlex'
import { afterAll, expect, test } from 'vitest'
import { createTsconfig, readText, root, runCompiler, runNode, runTsc, writeFiles } from '../helpers/index.js'

// Outside the scratch directory, where memvet would resolve without being installed.
const externalDirectory = mkdtempSync(join(tmpdir(), 'mv-install-'))
afterAll(() => rmSync(externalDirectory, { recursive: true }))

const [, config, stackTest] = /```ts\n\/\/ vitest\.config\.ts\n([\s\S]*?)\/\/ stack\.test\.ts.*\n([\s\S]*?)```/.exec(
  readText(root, 'README.md'),
)
const PROJECT = {
  'package.json': '{ "private": true, "type": "module" }',
  'tsconfig.json': createTsconfig({ skipLibCheck: true, module: 'preserve', target: 'esnext' }),
  'vitest.config.ts': config,
  'stack.test.ts': stackTest,
  'stack.h': readText(root, 'bench/c/stack.h'),
  'stack.c': readText(root, 'bench/c/stack.c'),
  'add.h': 'int add(int a, int b);\n',
  'add.test.ts': `import { load } from 'memvet'
import { expect, test } from 'vitest'
test('adds', async () => {
  using lib = await load({ header: 'add.h', library: './add.so' })
  expect(lib.add(1, 2)).toBe(3)
  expect(() => lib.add(1, 2)).toBeMemoryClean()
})`,
}

const [PACK, INSTALL] = /```sh\n(npm pack .*)\n(npm install .*)\n```/
  .exec(readText(root, 'README.md'))
  .slice(1)
  .map((line) => split(line.replace(/ +#.*/, '')).slice(1))

async function installArchive(cwd, npm) {
  // The package's build script would delete the bundle that running tests use.
  await execa(npm, [...PACK.with(1, root), '--ignore-scripts'], { cwd })
  await execa(npm, [...INSTALL, '--prefer-offline'], { cwd })
}

async function installNpm12() {
  const prefix = join(externalDirectory, 'npm-12')
  await execa('npm', ['install', '--prefix', prefix, '--prefer-offline', 'npm@12'])
  return join(prefix, 'node_modules/.bin/npm')
}

async function makeGitUrl() {
  const cwd = join(externalDirectory, 'repository')
  const { stdout } = await execa('git', ['ls-files', '--cached', '--others', '--exclude-standard'], { cwd: root })
  for (const file of stdout.split('\n').filter((name) => existsSync(join(root, name))))
    cpSync(join(root, file), join(cwd, file))
  const git = (...args) =>
    execa('git', ['-c', 'user.name=test', '-c', 'user.email=test@example.invalid', ...args], { cwd })
  for (const args of [['init'], ['add', '.'], ['commit', '--message=copy']]) await git(...args)
  return `git+file://${cwd}`
}

test.each([
  ['an archive, by npm 11', (cwd) => installArchive(cwd, 'npm')],
  ['an archive, by npm 12', async (cwd) => installArchive(cwd, await installNpm12())],
  [
    'a git URL',
    async (cwd) => execa('npm', ['install', '--save-dev', '--prefer-offline', 'vitest', await makeGitUrl()], { cwd }),
  ],
])(
  "installed into an empty project from %s, it runs the README's test, with types",
  { timeout: 600_000 },
  async (_, install) => {
    const cwd = mkdtempSync(join(externalDirectory, 'project-'))
    writeFiles(cwd, PROJECT)
    runCompiler(cwd, ['-shared', '-fPIC', 'stack.c', '-o', 'add.so'])
    await install(cwd)
    const { all } = await runNode(cwd, ['node_modules/vitest/vitest.mjs', 'run', '--reporter=default'])
    expect(all).toMatch(
      /MemoryError: leaked 8 bytes in 1 block, allocated by stack_new\(\)\n ❯ stack_new stack\.c:8[\s\S]*stack\.test\.ts:5:13/,
    )
    expect(all).toContain('1 failed | 1 passed (2)')
    expect((await runTsc(cwd)).all).toBe('')
  },
)
