// `npm start`: runs the example's passing tests, then the two that must fail on its deliberate bugs.
import { join } from 'node:path'
import { execa } from 'execa'

const cwd = join(import.meta.dirname, '../examples/settings')
const runVitest = (file) =>
  execa('vitest', ['run', file], {
    cwd,
    preferLocal: true,
    reject: false,
    stdout: ['inherit', 'pipe'],
    stderr: 'inherit',
  })

console.log('A small C library, and tests that pass:')
const passing = await runVitest('settings.test')
console.log('\nTwo of its functions have bugs. These tests assert nothing wrong, and yet they fail:')
const { stdout } = await runVitest('bugs.test')

if (passing.failed || !stdout.includes('1 invalid-write, 1 leak')) {
  console.error('\nThe example did not run as it should. To see why, run: node dist/harness/cli/main.js doctor')
  process.exit(1)
}
console.log('\nmemvet caught the leak and the overrun, as it should. The code is in examples/settings.')
