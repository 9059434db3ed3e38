// The comparisons with CTest and Meson, against their current releases.
import { expect, test } from 'vitest'
import '../programs/build-systems/ctest.test.js'
import '../programs/build-systems/meson.test.js'
import { buildWithMeson } from '../programs/build-systems/oracles.js'
import { getTestStates, groupFindingsByTest, runMemvetTest } from '../programs/suite-reports.js'

test("Meson's expected_exitcode of 77 is a pass, whose leaks count", async () => {
  const cwd = await buildWithMeson(`test('leaks', probe, args: ['leak', '9', 'exit', '77'], expected_exitcode: 77)
    test('fixed', probe, args: ['exit', '77'], expected_exitcode: 77)`)
  const { report } = await runMemvetTest(cwd, [])
  expect([groupFindingsByTest(report), getTestStates(report).fixed]).toEqual([{ leaks: ['leak 9'] }, 'passed'])
})
