// A scratch project with memvet installed, and the timing functions for benchmarks.
import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { execa } from 'execa'
import { getCommonFlags } from '../dist/src/checkers/memcheck/valgrind.js'

const root = join(import.meta.dirname, '..')
export const directory = mkdtempSync(join(tmpdir(), 'mv-bench-'))
export const vitest = join(root, 'node_modules/vitest/vitest.mjs')
export const env = { MEMVET_CACHE: join(directory, 'cache'), NO_COLOR: '1' }
const REPEATS = Number(process.env.REPEATS ?? 3)
/** Sampling stops at this standard error of the ratio, within these bounds. Times are in milliseconds. */
const SAMPLE = {
  error: 0.02,
  leastTurns: 5,
  leastTime: 12_000,
  mostTime: 1000 * Number(process.env.SAMPLE_SECONDS ?? 90),
}
/** For normal errors, the median's standard error is this factor * median absolute deviation / sqrt(count). */
const DEVIATION_TO_ERROR = 1.86
process.on('exit', () => rmSync(directory, { recursive: true, force: true }))

export function writeProjectFile(name, text) {
  mkdirSync(dirname(join(directory, name)), { recursive: true })
  writeFileSync(join(directory, name), text)
}

export function runProgram(program, args, options) {
  return execa(program, args, { cwd: directory, env, ...options })
}

export async function prepareProject() {
  const { dependencies } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'))
  for (const name of ['package.json', 'dist', 'worker', 'include'])
    cpSync(join(root, name), join(directory, 'node_modules/memvet', name), { recursive: true })
  for (const name of [...Object.keys(dependencies), 'vitest']) {
    mkdirSync(dirname(join(directory, 'node_modules', name)), { recursive: true })
    symlinkSync(join(root, 'node_modules', name), join(directory, 'node_modules', name))
  }
  for (const from of ['c', 'probes']) cpSync(join(import.meta.dirname, from), directory, { recursive: true })
  writeProjectFile('package.json', '{ "type": "module" }')
  mkdirSync(join(directory, 'logs'))
  await runProgram('cc', ['-g', '-O0', '-fPIC', '-shared', 'stack.c', '-o', 'plain.so'])
  await runProgram('cc', ['-g', '-O0', 'baseline.c', './plain.so', '-o', 'baseline'])
}

/** Valgrind's arguments for a baseline: memvet's own flags, then the program. */
export function buildValgrindArgs(...command) {
  return [...getCommonFlags(join(directory, 'logs')), ...command]
}

export async function measureDuration(work) {
  const start = performance.now()
  await work()
  return performance.now() - start
}

/** Runs a script of probes/ in a separate Node process, and returns its measurements. */
export async function runProbe(name, args = [], options = {}) {
  return JSON.parse(
    (await runProgram(process.execPath, ['--expose-gc', `${name}.js`, ...args.map(String)], options)).stdout,
  )
}

export function computeMedian(values) {
  const sorted = values.toSorted((a, b) => a - b)
  return (sorted[Math.floor(sorted.length / 2)] + sorted[Math.ceil(sorted.length / 2) - 1]) / 2
}

/** `warmUp` fills the caches. */
export async function repeatMeasurement(measure, warmUp = measure) {
  await warmUp()
  const results = []
  for (let round = 0; round < REPEATS; round++) results.push(await measure())
  return results
}

function isPrecise(ratios) {
  const middle = computeMedian(ratios)
  const deviation = computeMedian(ratios.map((ratio) => Math.abs(ratio / middle - 1)))
  return (
    ratios.length >= SAMPLE.leastTurns && (DEVIATION_TO_ERROR * deviation) / Math.sqrt(ratios.length) <= SAMPLE.error
  )
}

/** Alternates the two measurements, so that drift in the machine's speed cancels out. The median discards stalls. */
async function sampleRatios(subject, baseline) {
  const start = performance.now()
  const turns = []
  for (;;) {
    turns.push({ subject: await subject(), baseline: await baseline() })
    const ratios = turns.map((turn) => turn.subject / turn.baseline)
    const spent = performance.now() - start
    if (spent >= SAMPLE.mostTime || (spent >= SAMPLE.leastTime && isPrecise(ratios)))
      return { turns, ratio: computeMedian(ratios) }
  }
}

export async function compareWithBaseline(subject, baseline) {
  const samples = await repeatMeasurement(() => sampleRatios(subject, baseline), subject)
  const turns = samples.flatMap((one) => one.turns)
  const ratio = computeMedian(samples.map((one) => one.ratio))
  return {
    subject: computeMedian(turns.map((turn) => turn.subject)),
    baseline: computeMedian(turns.map((turn) => turn.baseline)),
    ratio,
    spread: Math.max(...samples.map((one) => Math.abs(one.ratio / ratio - 1))),
  }
}
