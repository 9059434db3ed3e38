import { expect, test } from 'vitest'
import { createDirectory, runCli } from '../helpers/index.js'

const directory = createDirectory({
  'log.c': `#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>
int append(const char *path) {
  char *line = malloc(9);
  if (!line) line = malloc(9);
  if (!line) abort();
  int file = open(path, O_WRONLY | O_CREAT, 0600);
  if (file < 0) return -1;
  free(line);
  return close(file);
}`,
})

async function runHunt(...flags) {
  const script = ['-e', 'append("log.txt")', '--rounds', '4']
  const { exitCode, stdout, stderr } = await runCli(directory, [
    'hunt',
    'log.c',
    ...script,
    '--format',
    'json',
    ...flags,
  ])
  return { exitCode, stderr, ...(stdout && JSON.parse(stdout)) }
}

test('hunt injects single and persistent allocation failures, but no I/O failures', async () => {
  const { exitCode, findings, stderr } = await runHunt()
  expect([exitCode, findings]).toMatchObject([1, [{ signal: 'SIGABRT', failedAllocation: 1, persistent: true }]])
  expect(findings[0].message).toContain('accept it with --allow-abort')
  expect(findings[0].related.at(-1).message).toContain('replay it with --only 1 --persistent')
  expect(stderr).not.toContain('I/O')
  expect(await runHunt('--no-persistent', '--fail', 'malloc')).toMatchObject({
    exitCode: 0,
    complete: true,
    findings: [],
  })
})

test('hunt --io also injects I/O failures, and the flags in a finding replay it', async () => {
  const { findings, stderr } = await runHunt('--io', '--allow-abort', '--distinct')
  expect(findings).toMatchObject([{ kind: 'leak', bytes: 9, failedCall: { function: 'open', failure: 'EMFILE' } }])
  expect(stderr).toMatch(/could meet 4 I\/O failures; each was tried[\s\S]*9 bytes .*at I\/O failure 1, of open\(\)/)
  const flags = findings[0].related.at(-1).message.split('replay it with ')[1].split(' ')
  expect((await runHunt(...flags)).findings).toMatchObject([{ failedCall: findings[0].failedCall }])
})
