import type { Command } from 'commander'
import { assertReplaceable, createOptionError, formatCount } from '../../src/entries/basics.ts'
import type { LoadedLibrary } from '../../src/entries/checks.ts'
import { type Finding, groupCauses, isError } from '../../src/entries/findings.ts'
import type { Report } from '../../src/entries/reports.ts'
import type { Recording } from '../../src/entries/repro.ts'
import { listInputs } from './output.ts'

export interface ReproFlags {
  repro?: string
}

interface ReproducerWriter {
  /** Writes the first bug's reproducer to the `--repro` path, and the others to numbered files beside it. */
  writeAllReproducers(report: Report): Promise<void>
}

/** docs/reproducers.md states this limit. */
const MAX_REPRODUCER_COUNT = 10

/** Loaded only when a reproducer may be requested. */
let repro: typeof import('../../src/entries/repro.ts') | undefined
let latestRecording: Recording | undefined

export function addReproFlag(command: Command): Command {
  return command
    .option('--repro <file.c>', 'write the calls that each finding needs as a C program')
    .hook('preAction', async () => {
      const { repro: path } = command.opts<ReproFlags>()
      if (path === undefined) return
      assertCFileName(path)
      assertReplaceable(path, (await import('../../src/entries/repro.ts')).REPRODUCER_OUTPUT, listInputs(command))
    })
}

/** Records the calls of every library that is loaded from now on. */
export async function startRecording(): Promise<void> {
  repro = await import('../../src/entries/repro.ts')
  repro.startRecording()
}

/** Call before the library is loaded. Returns undefined if `--repro` is not given. */
export async function prepareReproducerWriter({ repro: path }: ReproFlags): Promise<ReproducerWriter | undefined> {
  if (path === undefined) return undefined
  await startRecording()
  return { writeAllReproducers: ({ findings }) => writeAllReproducers(selectRootCauses(findings), path) }
}

/** Saves the calls recorded so far, from which the reproducer is written if there is no finding. */
export function captureRecording({ session }: LoadedLibrary): void {
  latestRecording = repro?.getCurrentRecording(session)
}

/** Returns a message for the user, or the reproducer's source if `path` is undefined. */
export async function writeReproducer(finding: Finding | undefined, path: string | undefined): Promise<string> {
  if (path) assertCFileName(path)
  const recording = finding ? repro?.getFindingRecording(finding) : latestRecording
  if (!repro || !recording) return 'No reproducer was written, since the process that made the calls is gone.'
  const reproducer = await repro.makeReproducer(recording, finding, { path: path ?? 'repro.c', shrinks: 'everything' })
  if (!path) return reproducer.text
  repro.saveReproducer(reproducer)
  return repro.describeReproducer(reproducer)
}

async function writeAllReproducers(bugs: Finding[], path: string): Promise<void> {
  const printMessage = (message: string): boolean => process.stderr.write(`memvet: ${message}\n`)
  printMessage(await writeReproducer(bugs[0], path))
  for (const [index, finding] of bugs.slice(1, MAX_REPRODUCER_COUNT).entries())
    printMessage(await writeReproducer(finding, path.replace(/\.c$/, `-${index + 2}.c`)))
  if (bugs.length > MAX_REPRODUCER_COUNT)
    printMessage(`${formatCount(bugs.length - MAX_REPRODUCER_COUNT, 'more bug')} got no reproducer.`)
}

function assertCFileName(path: string): void {
  if (!path.endsWith('.c')) throw createOptionError(`A reproducer's file must end in .c, but got "${path}".`)
}

/** Returns one error for each bug, omitting those that are consequences of another. */
export function selectRootCauses(findings: Finding[]): Finding[] {
  return groupCauses(findings.filter(isError)).map(({ finding }) => finding)
}
