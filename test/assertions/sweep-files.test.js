import { execFileSync } from 'node:child_process'
import fs, { linkSync, lstatSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import promises from 'node:fs/promises'
import { join } from 'node:path'
import { pipeline } from 'node:stream/promises'
import { promisify } from 'node:util'
import { assertSurvivesAllocationFailure, assertSurvivesIoFailure } from 'memvet/assert'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { buildOverlayExec, buildOverlayServer } from '../../src/overlay/builds.ts'
import {
  CHECKERS,
  captureError,
  createDirectory,
  fixtures,
  openC,
  openLibrary,
  readText,
  runCli,
} from '../helpers/index.js'

const earlyWriteFile = fs.writeFile

function createTree() {
  const directory = createDirectory({ data: 'user data', other: 'other text', 'directory/inner': 'inner text' })
  linkSync(join(directory, 'data'), join(directory, 'hard-link'))
  symlinkSync('data', join(directory, 'soft-link'))
  symlinkSync('target', join(directory, 'dangling'))
  return directory
}

/** A change of any kind alters `ctimeMs`. */
function describeTree(directory) {
  return ['', ...readdirSync(directory, { recursive: true })].map((name) => {
    const status = lstatSync(join(directory, name))
    return [name, status.ino, status.ctimeMs, status.isFile() && readText(directory, name)]
  })
}

const REWRITE = `int rewrite(const char *path) {
  char text[64];
  FILE *file = fopen(path, "r");
  if (!file) return -1;
  size_t size = fread(text, 1, sizeof text, file);
  fclose(file);
  if (!(file = fopen(path, "w"))) return -1;
  char *copy = malloc(size + 1);
  if (copy) fwrite(memcpy(copy, text, size), 1, size, file), fputc('+', file);
  free(copy);
  return fclose(file);
}`

test("the overlay's programs compile without a warning", () => {
  expect([buildOverlayServer(['-Werror']), buildOverlayExec(['-Werror'])]).toHaveLength(2)
})

describe.each(CHECKERS)('%s', (checker) => {
  const code = 'const char *run_scenario(const char *); void open_held_files(void), close_held_files(void);'

  test.each(['content', 'names', 'children', 'special', 'held'])(
    'each run of the scenario "%s" sees what a real run does, and no real file changes',
    async (scenario) => {
      const cwd = createTree()
      const lib = await openLibrary({ code, sources: join(fixtures, 'sweeps/files.c'), cwd, checker })
      if (scenario === 'held') lib.open_held_files()
      const before = describeTree(cwd)
      const transcripts = []
      const body = () => transcripts.push(lib.run_scenario(scenario))
      const { total } = assertSurvivesAllocationFailure(body, { functions: ['calloc'], only: 1 })
      assertSurvivesAllocationFailure(body, { functions: ['calloc'], only: total })
      expect(describeTree(cwd)).toEqual(before)
      const expected = lib.run_scenario(scenario)
      expect([transcripts[0], ...transcripts.slice(2)]).toEqual([expected, expected, expected])
      expect(describeTree(cwd)).not.toEqual(before)
      if (scenario === 'held') lib.close_held_files()
    },
  )

  test('both sweeps leave a rewritten file as one run does, and JS reads what each run wrote', async () => {
    const lib = await openC(REWRITE, { checker })
    for (const assertion of [assertSurvivesAllocationFailure, assertSurvivesIoFailure]) {
      const path = join(createDirectory({ data: 'user data' }), 'data')
      const contents = new Set()
      const { total, tried } = assertion(() => contents.add([lib.rewrite(path), readText(path)].at(-1)))
      expect([tried, [...contents]]).toEqual([total, expect.arrayContaining(['user data+', 'user data'])])
      expect([contents.size > 2, readText(path)]).toEqual([true, 'user data+'])
    }
  })

  test('runs that share cores keep what their error paths write to themselves', async () => {
    const lib = await openC(
      `#include <fcntl.h>
      #include <sys/syscall.h>
      #include <unistd.h>
      int log_failures(const char *path) {
        int size = 0;
        for (int i = 0; i < 4; i++) {
          void *block = malloc(1);
          int file = block ? -1 : syscall(SYS_openat, AT_FDCWD, path, O_WRONLY | O_APPEND);
          if (file >= 0 && write(file, "!", 1)) size = lseek(file, 0, SEEK_END), close(file);
          free(block);
        }
        return size;
      }`,
      { checker },
    )
    const path = join(createTree(), 'data')
    const sizes = []
    assertSurvivesAllocationFailure(() => sizes.push(lib.log_failures(path)), { jobs: 4 })
    expect([sizes, readText(path)]).toEqual([[0, 10, 10, 10, 10], 'user data'])
  })

  test('a leaked descriptor is named by the real path', async () => {
    const code =
      '#include <fcntl.h>\nint create(const char *path) { int file = creat(path, 0600); void *block = malloc(1); if (!block) return -1; free(block); return close(file); }'
    const lib = await openC(`#include <unistd.h>\n${code}`, { checker })
    const path = join(createTree(), 'data')
    const { findings } = captureError(() => assertSurvivesAllocationFailure(() => lib.create(path)))
    expect(findings).toMatchObject([{ kind: 'fd-leak', message: expect.stringContaining(`left open on ${path}`) }])
  })

  test('an operation that cannot be redirected is blocked, and the sweep is incomplete', async () => {
    const lib = await openC(
      `#include <fcntl.h>
      #include <sys/stat.h>
      #include <unistd.h>
      int create_device(const char *path, bool is_always) {
        void *block = malloc(1);
        int result = block && !is_always ? 0 : mknod(path, S_IFCHR | 0600, 0);
        free(block);
        return result;
      }`,
      { checker },
    )
    const directory = createDirectory()
    for (const isAlways of [true, false]) {
      const error = captureError(() =>
        assertSurvivesAllocationFailure(() => lib.create_device(join(directory, 'node'), isAlways)),
      )
      expect(error).toMatchObject({ code: 'NOT_CHECKED', message: expect.stringMatching(/mknod(at)?\(\) was blocked/) })
      expect(error.message.startsWith('When allocation 1 of 1 fails')).toBe(!isAlways)
    }
    expect(readdirSync(directory)).toEqual([])
  })
})

describe("the body's JS", async () => {
  const lib = await openC(
    `#include <fcntl.h>
    #include <unistd.h>
    void churn(void) { free(malloc(1)); }
    int open_file(const char *path) { return open(path, O_RDONLY); }
    long measure_file(int file) { return lseek(file, 0, SEEK_END); }
    void close_file(int file) { close(file); }`,
    { checker: 'asan' },
  )
  const listNames = async (directory) => (await Array.fromAsync(directory, ({ name }) => name)).sort()
  const scenarios = {
    'synchronous functions'(at) {
      fs.appendFileSync(at('data'), '+')
      writeFileSync(at('other'), Buffer.from('bytes'))
      fs.cpSync(at('directory'), at('made/copy'), { recursive: true })
      fs.rmSync(at('directory'), { recursive: true })
      fs.renameSync(fs.mkdtempSync(at('made/')), at('renamed'))
      fs.copyFileSync(at('soft-link'), at('renamed/copy'))
      fs.chmodSync(at('other'), 0o600)
      fs.symlinkSync('made', at('link'))
      const { code, syscall } = captureError(() => fs.unlinkSync(at('directory/inner')))
      return [
        [code, syscall, fs.existsSync(at('directory')), fs.statSync(at('other')).mode, readFileSync(at('other'))],
        [readText(at('renamed/copy')), fs.realpathSync(at('link/copy')) === at('made/copy')],
        readdirSync(at(''), { recursive: true }).sort(),
      ]
    },
    async promises(at) {
      await promises.writeFile(at('data'), 'promised')
      await promises.cp(at('directory'), at('copy'), { recursive: true })
      await promises.rm(at('directory'), { recursive: true })
      const handle = await promises.open(at('other'), 'r+')
      await handle.truncate(2)
      await Promise.all([handle.chmod(0o600), handle.utimes(1, 2), handle.chown(process.getuid(), process.getgid())])
      await promises.rename(await promises.mkdtemp(at('made-')), at('made'))
      await Promise.all([promises.link(at('other'), at('made/hard')), promises.symlink('hard', at('made/soft'))])
      await Promise.all([
        promises.copyFile(at('data'), at('made/copy')),
        promises.mkdir(at('made/a/b'), { recursive: true }),
      ])
      for (const name of ['chown', 'lchown']) await promises[name](at('made/soft'), process.getuid(), process.getgid())
      for (const name of ['utimes', 'lutimes']) await promises[name](at('made/soft'), 3, 4)
      for (const name of ['access', 'statfs', 'readlink', 'realpath', 'lstat']) await promises[name](at('made/soft'))
      await handle.close()
      const texts = await Promise.all(
        ['hard-link', 'other', 'copy/inner'].map((name) => promises.readFile(at(name), 'utf8')),
      )
      return [
        texts,
        await listNames(await promises.opendir(at(''))),
        await promises.stat(at('directory')).catch(({ code }) => code),
      ]
    },
    async 'callbacks and streams'(at) {
      await promisify(fs.writeFile)(at('data'), 'called back')
      await promisify(fs.appendFile)(at('data'), '+')
      await pipeline(fs.createReadStream(at('data')), fs.createWriteStream(at('other')))
      await promisify(fs.unlink)(at('data'))
      return [await promisify(fs.readFile)(at('other'), 'utf8'), (await promisify(fs.readdir)(at(''))).sort()]
    },
    'child processes'(at) {
      fs.mkdirSync(at('made'))
      execFileSync('mv', ['../data', 'moved'], { cwd: at('made') })
      execFileSync(process.execPath, ['-e', 'fs.writeFileSync("other", "from Node")'], { cwd: at('') })
      return [readText(at('made/moved')), readText(at('other')), fs.existsSync(at('data'))]
    },
  }

  test.each(Object.keys(scenarios))('%s give what a real run does, and change no real file', async (name) => {
    const directory = createTree()
    const runScenario = () => scenarios[name]((path) => join(directory, path))
    const before = describeTree(directory)
    const results = []
    await assertSurvivesAllocationFailure(async () => {
      results.push(await runScenario())
      lib.churn()
    })
    expect(describeTree(directory)).toEqual(before)
    const expected = await runScenario()
    expect(results).toEqual([expected, expected])
  })

  test('shares a copy with descriptors that JS and the library opened in set-up', () => {
    const path = join(createTree(), 'data')
    const [writer, reader] = [fs.openSync(path, 'a'), lib.open_file(path)]
    onTestFinished(() => fs.closeSync(writer))
    const sizes = []
    assertSurvivesAllocationFailure(() => {
      lib.churn()
      fs.writeSync(writer, '+')
      sizes.push(Number(lib.measure_file(reader)))
    })
    lib.close_file(reader)
    expect([sizes, readText(path)]).toEqual([[10, 10], 'user data'])
  })

  test('that creates and rewrites files leaves them as one run does, unless it truncates one', () => {
    const directory = createTree()
    const at = (path) => join(directory, path)
    const createFiles = () => {
      fs.mkdirSync(at('made/below'), { recursive: true, mode: 0o750 })
      fs.appendFileSync(at('made/below/log'), 'line', { mode: 0o640 })
      fs.symlinkSync('below/log', at('made/link'))
      fs.rmSync(at('other'))
      writeFileSync(at('other'), 'replaced')
      fs.appendFileSync(at('directory/inner'), '+')
      lib.churn()
    }
    const before = describeTree(directory)
    assertSurvivesAllocationFailure(() => [createFiles(), writeFileSync(at('directory/inner'), '')])
    expect(describeTree(directory)).toEqual(before)
    assertSurvivesAllocationFailure(createFiles)
    expect(['made/link', 'other', 'directory/inner'].map((path) => readText(at(path)))).toEqual([
      'line',
      'replaced',
      'inner text+',
    ])
    expect(['made', 'made/link'].map((path) => fs.statSync(at(path)).mode & 0o777)).toEqual([0o750, 0o640])
  })

  test('is blocked where it cannot be redirected', async () => {
    const path = join(createTree(), 'data')
    const body = () => new Promise((resolve) => earlyWriteFile(path, 'lost', resolve)).then(lib.churn)
    await expect(assertSurvivesAllocationFailure(body)).rejects.toThrow(/reference to fs.writeFile\(\)/)
    expect(readText(path)).toBe('user data')
  })
})

describe('hunt', () => {
  const source = `#include <stdio.h>\n#include <stdlib.h>\n#include <string.h>\n${REWRITE}`

  test('leaves a file as one plain call does', async () => {
    const directory = createDirectory({ 'rewrite.c': source, data: 'user data' })
    const { exitCode } = await runCli(directory, [
      'hunt',
      'rewrite.c',
      '-e',
      'rewrite("data")',
      '--io',
      '--rounds',
      '4',
      '--checker',
      'asan',
    ])
    expect([exitCode, readText(directory, 'data')]).toEqual([0, 'user data+'])
  })

  test('leaves it intact, and no copy behind, when it is killed while a run has truncated it', async () => {
    const directory = createDirectory({ 'rewrite.c': source, data: 'user data' })
    const temporary = createDirectory()
    const script = `rewrite("data"); if (!process.getBuiltinModule('fs').statSync("data").size) process.kill(process.pid, 'SIGKILL')`
    const { signal } = await runCli(directory, ['hunt', 'rewrite.c', '-e', script, '--checker', 'asan'], {
      env: { TMPDIR: temporary },
    })
    expect([signal, readText(directory, 'data')]).toEqual(['SIGKILL', 'user data'])
    await vi.waitFor(
      () => expect(readdirSync(temporary).filter((name) => name.startsWith('memvet-'))).toEqual([]),
      20_000,
    )
  })
})
