import { runCli } from '../helpers/index.js'

export async function runMemvetTest(directory, args, options) {
  const result = await runCli(directory, ['test', '--format', 'json', ...args], options)
  if (!result.stdout) throw new Error(`memvet wrote no report:\n${result.stderr}`)
  return { exitCode: result.exitCode, stderr: result.stderr, report: JSON.parse(result.stdout) }
}

/** Returns the test name without the group or prefix that a framework adds. */
function getShortName({ name }) {
  return name.replace(/^\w+\.|^test_/, '')
}

export function getTestStates({ tests }) {
  return Object.fromEntries(tests.map((test) => [getShortName(test), test.state]))
}

/** Each finding's kind, and a leak's bytes, by test. */
export function groupFindingsByTest({ findings }) {
  const blames = {}
  for (const { test, kind, bytes } of findings) {
    blames[getShortName(test)] ??= []
    blames[getShortName(test)].push(bytes ? `${kind} ${bytes}` : kind)
  }
  return blames
}
