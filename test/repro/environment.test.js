import { check } from 'memvet'
import { afterEach, expect, test, vi } from 'vitest'
import { runSteps, sweepAllocations } from '../../src/entries/checks.ts'
import { startRecording } from '../../src/entries/repro.ts'
import { createDirectory, openC, readText } from '../helpers/index.js'
import { createReproducer } from './programs.js'

const CONFIRMED = 'Confirmed: Valgrind shows the finding.'
const LEAK = 'static void leak(void) { char *volatile block = malloc(1); block = NULL; }\n'

startRecording()
afterEach(vi.unstubAllEnvs)

test('keeps only the variables of the env option that the finding needs, and names them', async () => {
  vi.stubEnv('MODE', 'legacy-mode')
  const env = { UNREAD: 'unread-value', READ: 'read-value', PRESENT: 'present-value', MODE: 'legacy-mode' }
  const code = `${LEAK}void run(void) {
    const char *mode = getenv("MODE");
    if (getenv("READ")) fflush(stdout);
    if (getenv("PRESENT") && mode && mode[0] == 'l') leak();
  }`
  const lib = await openC(code, { env })
  const { text, verdict, notes } = await createReproducer({ finding: check(() => lib.run())[0] })
  expect(verdict).toBe(CONFIRMED)
  expect(Object.keys(env).filter((name) => text.includes(env[name]))).toEqual(['MODE'])
  expect(text).toContain('env PRESENT=x/xxxxxxxxxxx MODE=legacy-mode valgrind')
  expect(notes).toEqual([
    'It holds the values of these environment variables: MODE.',
    'It omits the values of these environment variables: UNREAD, READ, PRESENT.',
  ])
})

test("replaces the process's values in arguments, binary data, macros and comments", async () => {
  const token = `s3cr3t"??\\${'0123456789'.repeat(12)}`
  vi.stubEnv('API_TOKEN', token)
  vi.stubEnv('BUILD_KEY', 'k3y-value')
  vi.stubEnv('FRAME_SECRET', 'fr4me')
  const code = `${LEAK}void run(const char *header, const unsigned char *frame) { if (*header && *frame && *KEY) leak(); }`
  const lib = await openC(code, { cflags: ['-DKEY="k3y-value"'] })
  const frame = Buffer.from('\x01\x02\x03\x04fr4me')
  const { text, verdict } = await createReproducer({ finding: check(() => lib.run(`Bearer ${token}`, frame))[0] })
  expect(verdict).toBe(CONFIRMED)
  expect(text).toContain('"Bearer x/xxx')
  expect(text).not.toMatch(/s3cr3t|0123456789|k3y-value/)
  expect(text).not.toContain([...Buffer.from('fr4me')].join(', '))
})

test('keeps an argument from the environment that the finding needs, and names it', async () => {
  vi.stubEnv('INPUT_TEXT', 'leaking-input')
  const lib = await openC(`${LEAK}void parse(const char *text) { if (*text == 'l') leak(); }`)
  const { text, verdict, notes } = await createReproducer({
    finding: check(() => lib.parse(process.env.INPUT_TEXT))[0],
  })
  expect([verdict, notes]).toEqual([CONFIRMED, ['It holds the values of these environment variables: INPUT_TEXT.']])
  expect(text).toContain('"leaking-input"')
})

test('a trial changes no file, although it lacks the variable that chose another', async () => {
  const cwd = createDirectory({ 'data.txt': 'original' })
  const code = `${LEAK}void save(void) { fclose(fopen(getenv("OUTPUT") ? getenv("OUTPUT") : "data.txt", "w")); leak(); }`
  const lib = await openC(code, { cwd, env: { OUTPUT: 'scratch.txt' } })
  const { verdict } = await createReproducer({ finding: check(() => lib.save())[0] })
  expect([verdict, readText(cwd, 'data.txt')]).toEqual([CONFIRMED, 'original'])
})

test('a trial ends although a child of the library still has its stderr', async () => {
  const lib = await openC(`#include <unistd.h>
    ${LEAK}void run(void) { if (!fork()) execl("/bin/sh", "sh", "-c", "read line <&2", NULL); leak(); }`)
  expect((await createReproducer({ finding: check(() => lib.run())[0] })).verdict).toBe(CONFIRMED)
})

test('a mock that the replayed calls never reach leaves the reproducer confirmed', async () => {
  const lib = await openC(`#include <time.h>
    static void *state;
    __attribute__((destructor)) static void free_state(void) { free(state); }
    long get_timestamp(void) { return time(NULL); }
    void build_pair(void) {
      if (!state) state = malloc(8);
      void *first = malloc(16), *second = first ? malloc(32) : NULL;
      if (second) free(first), free(second);
    }`)
  check(() => lib.build_pair())
  check(() => {
    lib.$.mock('time', () => 5)
    expect(lib.get_timestamp()).toBe(5)
  })
  lib.$.mock('time', () => 6)
  const { findings } = runSteps(sweepAllocations(() => lib.build_pair(), {}))
  const { verdict, notes } = await createReproducer({ finding: findings[0] })
  expect([verdict, notes]).toEqual([CONFIRMED, []])
})
