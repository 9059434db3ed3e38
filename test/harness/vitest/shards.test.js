import { copyFileSync, mkdtempSync } from 'node:fs'
import { join } from 'node:path'
import { beforeAll, expect, test } from 'vitest'
import { readText, runCli, runNode } from '../../helpers/index.js'
import { createProject, vitestPath } from '../../helpers/project.js'

const CLEAN =
  "import { test } from 'vitest'\nimport { box_free, box_new } from './box.h'\ntest('a', () => box_free(box_new(1)))"
const directory = createProject(
  { 'a.test.js': CLEAN, 'b.test.js': CLEAN },
  "report: { json: 'm.json', sarif: 'm.sarif' }",
)

beforeAll(async () => {
  for (const name of ['1of2', '2of2', '2of3']) {
    const flags = [`--shard=${name.replace('of', '/')}`, '--passWithNoTests', '--reporter=blob']
    await runNode(directory, [vitestPath, 'run', ...flags, `--outputFile.blob=${name}.blob`])
    copyFileSync(join(directory, 'm.json'), join(directory, `${name}.json`))
  }
})

test.each([
  ['all the shards', ['1of2', '2of2'], undefined],
  ['a lost shard', ['1of2'], /1 of the run's 2 test files, and nothing of shard 2\/2/],
  ['a shard twice', ['1of2', '2of2', '2of2'], /is in two of the blobs/],
  ['shards of two divisions', ['1of2', '2of3'], /some blobs are of a run in \d shards/],
])('merging %s', async (_, names, problem) => {
  const blobs = mkdtempSync(join(directory, 'blobs-'))
  for (const [index, name] of names.entries())
    copyFileSync(join(directory, `${name}.blob`), join(blobs, `${index}.json`))
  const merged = await runNode(directory, [vitestPath, `--merge-reports=${blobs}`, '--reporter=default'])
  const reported = await runCli(directory, ['report', ...names.map((name) => `${name}.json`), '--format=json'])
  if (problem) expect(merged.all).toMatch(problem)
  const completes = [
    JSON.parse(readText(directory, 'm.json')).complete,
    JSON.parse(readText(directory, 'm.sarif')).runs[0].invocations[0].executionSuccessful,
    JSON.parse(reported.stdout).complete,
  ]
  expect(completes, merged.all).toEqual([!problem, !problem, !problem])
  expect([merged.exitCode, reported.exitCode]).toEqual(problem ? [2, 2] : [0, 0])
})
