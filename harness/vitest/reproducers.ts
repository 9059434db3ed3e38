import { createHash } from 'node:crypto'
import { basename, join, relative } from 'node:path'
import { aroundAll, type RunnerTask, type RunnerTestFile } from 'vitest'
import { formatCount, MemvetError } from '../../src/entries/basics.ts'
import { type Finding, groupCauses, isError, resetSuppressionUsage } from '../../src/entries/findings.ts'
import {
  describeReproducer,
  getFindingRecording,
  makeReproducer,
  saveReproducer,
  startRecording,
} from '../../src/entries/repro.ts'
import { ensureTaskRecord, getTaskRecord } from './task-record.ts'

/** Per test file, as documented in docs/reproducers.md. */
const MAX_REPRODUCER_COUNT = 100
const MAX_FILE_STEM_LENGTH = 80

/** Records the file's calls, and writes a C program for each of its bugs once its libraries are closed. */
export function reproduceFindings(file: RunnerTestFile, directory: string): void {
  startRecording()
  // biome-ignore lint/correctness/noEmptyPattern: vitest parses this parameter to find the required fixtures
  aroundAll(async (runSuite, {}) => {
    try {
      await runSuite()
    } finally {
      // Suppressions that match in the reproducers' runs must not be counted for the test file.
      resetSuppressionUsage()
      ensureTaskRecord(file).reproducers = await writeReproducers(file, directory)
    }
    // Each reproducer run has its own timeout, so the hook timeout is disabled.
  }, 0)
}

function* walkTasks(task: RunnerTask): Generator<RunnerTask> {
  if (task.type === 'suite') for (const child of task.tasks) yield* walkTasks(child)
  yield task
}

/** Returns the messages to print. */
async function writeReproducers(file: RunnerTestFile, directory: string): Promise<string[]> {
  const bugs = [...walkTasks(file)].flatMap((task) => {
    const causes = groupCauses(getTaskRecord(task)?.findings.filter(isError) ?? [])
    return causes.map(({ finding }, index) => ({
      finding,
      path: join(directory, formatReproducerFileName(task, index)),
    }))
  })
  const messages: string[] = []
  for (const { finding, path } of bugs.slice(0, MAX_REPRODUCER_COUNT))
    messages.push(await writeReproducer(finding, path))
  const omittedCount = bugs.length - MAX_REPRODUCER_COUNT
  if (omittedCount > 0)
    messages.push(`${formatCount(omittedCount, 'more bug')} of ${relative('.', file.filepath)} got no reproducer.`)
  return messages
}

async function writeReproducer(finding: Finding, path: string): Promise<string> {
  const recording = getFindingRecording(finding)
  if (!recording) return `${basename(path)} was not written, since the process that made the calls had exited.`
  try {
    const reproducer = await makeReproducer(recording, finding, { path, shrinks: 'other-tests' })
    saveReproducer(reproducer)
    return describeReproducer(reproducer)
  } catch (error) {
    if (!(error instanceof MemvetError)) throw error
    return error.message
  }
}

/** The name is stable across runs. The digest distinguishes tests whose names normalise to the same text. */
function formatReproducerFileName(task: RunnerTask, index: number): string {
  const stem = basename(task.file.filepath).replace(/\..*/, '')
  const words = `${stem} ${task === task.file ? '' : task.name}`.toLowerCase().match(/[a-z\d_]+/g) ?? []
  const digest = createHash('sha256').update(task.id).digest('hex').slice(0, 6)
  return `${[words.join('-').slice(0, MAX_FILE_STEM_LENGTH), digest, index > 0 && index + 1].filter(Boolean).join('-')}.c`
}
