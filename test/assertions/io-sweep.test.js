import { writeFileSync } from 'node:fs'
import { constants } from 'node:os'
import { join } from 'node:path'
import { assertSurvivesIoFailure } from 'memvet/assert'
import { describe, expect, test } from 'vitest'
import { buildSweepHelper } from '../../src/build/host-helpers.ts'
import {
  CHECKERS,
  captureError,
  createDirectory,
  fixtures,
  getSourceLine,
  listKinds,
  openLibrary,
  runCompiler,
} from '../helpers/index.js'

const { errno } = constants
const getSourcePath = (name) => join(fixtures, 'sweeps', name)
const directory = createDirectory()
const path = join(directory, 'data')
const collectSweepFindings = (body, options) => captureError(() => assertSurvivesIoFailure(body, options)).findings
const listFailedCalls = (findings) =>
  findings.map(({ kind, failedCall }) => [kind, failedCall.function, failedCall.failure])

/** Returns a body that starts from the same file contents in each run. */
const createFileBody = (action) => () => {
  writeFileSync(path, 'some text\n\0and more')
  return action()
}

/** Returns the body's result in each run. The first run has no injected failure. */
function collectResults(action, options) {
  const results = []
  assertSurvivesIoFailure(
    createFileBody(() => results.push(action())),
    options,
  )
  return results
}

// With a distribution's build flags, the library calls the 64-bit and fortified variants.
const HARDENED = ['-O2', '-D_FORTIFY_SOURCE=2', '-D_FILE_OFFSET_BITS=64', '-Wl,-z,now,-z,relro']
const SHARED = ['-g', '-gdwarf-4', '-w', '-shared', '-fPIC']
runCompiler(directory, [...SHARED, ...HARDENED, getSourcePath('io.c'), '-o', 'libio.so'])
runCompiler(directory, [...SHARED, '-Wl,-z,lazy', getSourcePath('plugin.c'), '-o', 'plugin.so'])

test('the helper compiles without a warning', () => {
  expect(buildSweepHelper(['-Werror'])).toMatch(/memvet-host$/)
})

describe.each(CHECKERS)('%s', async (checker) => {
  // One checker covers the plain variants, and the other the hardened variants.
  const code = checker === 'asan' ? { sources: getSourcePath('io.c') } : { library: join(directory, 'libio.so') }
  const lib = await openLibrary({ header: getSourcePath('io.h'), ...code, checker })

  test.each(
    Object.entries({
      EMFILE: ['openat', 'fopen', 'opendir', 'pipe', 'dup', 'fcntl', 'socket'],
      EIO: ['read', 'pread', 'fread', 'fgets', 'fgetc', 'getline', 'fscanf', 'fsync', 'ftruncate', 'close', 'fclose'],
      ENOSPC: ['write', 'fwrite', 'fputs', 'fputc', 'fprintf', 'fflush'],
      ESPIPE: ['lseek', 'fseek', 'ftell'],
      ENOMEM: ['mmap'],
      EAGAIN: ['pthread_create'],
    }).flatMap(([error, names]) => names.map((name) => [name, error])),
  )('%s fails with %s: the leak on that path is found, and its twin passes', (name, error) => {
    const options = { functions: [name], only: 1 }
    const findings = collectSweepFindings(
      createFileBody(() => lib.use(name, path, 1)),
      options,
    )
    expect(findings).toMatchObject([{ kind: 'leak', bytes: 24, failedCall: { number: 1, failure: error } }])
    expect(collectResults(() => lib.use(name, path, 0), options)).toEqual([0, errno[error]])
  })

  test('reports a leaked descriptor with its open site, the failed call and replay options', () => {
    const body = (buggy) => createFileBody(() => lib.copy_byte(path, buggy))
    const findings = collectSweepFindings(body(1))
    expect(listFailedCalls(findings)).toEqual([['fd-leak', 'open', 'EMFILE']])
    const [finding] = findings
    expect(finding.message).toMatch(
      /^when open\(\) fails with EMFILE \(I\/O failure 3 of 12\): descriptor \d+ was left/,
    )
    expect(finding.related.at(-1).message).toBe('Call 2 of open() was made to fail; replay it with { only: 3 }')
    expect([getSourceLine(finding), getSourceLine(finding.related.at(-1))]).toEqual([
      'int from = open(path, O_RDONLY);',
      'int to = open("/dev/null", O_WRONLY);',
    ])
    expect(collectSweepFindings(body(1), { only: 3 })).toMatchObject([{ failedCall: finding.failedCall }])
    expect(assertSurvivesIoFailure(body(0))).toEqual({ total: 12, tried: 12 })
  })

  test('an exception from the body hides no leaked descriptor, and one that JS would have closed is not reported', () => {
    const copy = createFileBody(() => expect(lib.copy_byte(path, 1)).toBe(0))
    expect(listKinds(collectSweepFindings(copy, { functions: ['open'] }))).toEqual(['fd-leak'])
    const hold = () => {
      const descriptor = lib.open_after_sync(path)
      expect(lib.use('fsync', path, 0)).toBe(0)
      lib.close(descriptor)
    }
    assertSurvivesIoFailure(createFileBody(hold), { functions: ['fsync'], persistent: true })
  })

  test.each([
    ['a crash', 'first_mapped_byte', [path], 'mmap', ['crash', 'mmap', 'ENOMEM']],
    ['a short write', 'write_all', [], 'write', [expect.stringMatching(/^invalid-read$/), 'write', 'short']],
    ['a short read', 'text_length', [path], 'read', ['invalid-read', 'read', 'short']],
    ['EINTR', 'read_again', [path], 'read', ['leak', 'read', 'EINTR']],
    ["a plugin's call", 'run_plugin', [join(directory, 'plugin.so'), path], 'fopen', ['leak', 'fopen', 'EMFILE']],
  ])('detects %s, and the fixed version passes', (_, name, args, family, expected) => {
    const body = (buggy) => createFileBody(() => lib[name](...args, buggy))
    expect(listFailedCalls(collectSweepFindings(body(1), { functions: [family] }))).toContainEqual(expected)
    assertSurvivesIoFailure(body(0), { functions: [family] })
  })

  test('persistent finds an unchecked retry and an infinite loop', () => {
    const retry = (buggy) => createFileBody(() => lib.open_twice(path, buggy))
    assertSurvivesIoFailure(retry(1))
    expect(collectSweepFindings(retry(1), { persistent: true })).toContainEqual(
      expect.objectContaining({ kind: 'crash', persistent: true }),
    )
    assertSurvivesIoFailure(retry(0), { persistent: true })
    const loop = (buggy) => createFileBody(() => lib.count_bytes(path, buggy))
    expect(listFailedCalls(collectSweepFindings(loop(1), { persistent: true }))).toEqual([['timeout', 'fread', 'EIO']])
    assertSurvivesIoFailure(loop(0), { persistent: true })
  })

  test('injects only the failure modes that apply to each descriptor', () => {
    const [stream, datagram] = [1, 2]
    const { EPIPE, ECONNRESET, EINTR, EIO } = errno
    const results = (type) => collectResults(() => lib.moved(type), { functions: ['read', 'write'] })
    expect(results(0)).toEqual([44, -EPIPE, -EINTR, -EIO, 41, -EINTR])
    expect(results(stream)).toEqual([44, -ECONNRESET, 11, -EINTR, -ECONNRESET, 41, -EINTR])
    expect(results(datagram)).toEqual([44, -ECONNRESET, -EINTR, -ECONNRESET, -EINTR])
    expect(collectResults(lib.wake, { functions: ['write'] })).toEqual([0, EINTR])
  })

  test("never fails the body's direct libc calls, and restores the library's state afterwards", () => {
    const body = createFileBody(() => lib.close(lib.open_after_sync(path)))
    expect(() => assertSurvivesIoFailure(body, { functions: ['close'] })).toThrow(
      /no call of close.*It calls: open, fsync/,
    )
    expect(lib.copy_byte(path, 0)).toBe(0)
  })

  test('injects failures into all calls that are made only until a file exists', () => {
    expect(assertSurvivesIoFailure(() => lib.make_once(join(directory, `once-${checker}`)))).toEqual({
      total: 5,
      tried: 5,
    })
  })

  test('rejects invalid options', () => {
    const body = createFileBody(() => lib.copy_byte(path, 0))
    expect(() => assertSurvivesIoFailure(body, { functions: ['malloc'] })).toThrow(/cannot fail.*families are: open, /)
    expect(() => assertSurvivesIoFailure(body, { functions: 'read' })).toThrow(/a list of function names/)
    expect(() => assertSurvivesIoFailure(body, { only: 13 })).toThrow(/from 1 to 12/)
    expect(() => assertSurvivesIoFailure(() => assertSurvivesIoFailure(body))).toThrow(/inside another sweep/)
  })
})
